package sqltext

import "slices"

// uses tells how a statement uses its parameters, from the tokens around them.
type uses struct {
	tokens []token
	// group has the innermost open parenthesis of each token, or -1.
	group []int
	// numeric and hex say of each open parenthesis that its items are used in that way.
	numeric, hex map[int]bool
	writesHex    bool
}

func newUses(tokens []token) uses {
	u := uses{tokens: tokens, group: make([]int, len(tokens)), numeric: map[int]bool{}, hex: map[int]bool{}}
	closing, open := map[int]int{}, -1
	for i, t := range tokens {
		if t.is(")") && open >= 0 {
			closing[open], open = i, u.group[open]
		}
		u.group[i] = open
		if t.is("(") {
			open = i
		}
		u.writesHex = u.writesHex || t.is("HEX")
	}
	for i, t := range tokens {
		if !t.is("(") {
			continue
		}
		function := tokenAt(tokens, i-1)
		u.hex[i] = u.hex[u.group[i]] || function.is("UNHEX", "UUID_TO_BIN", "CONV")
		switch {
		case function.is("ABS", "ROUND", "FLOOR", "CEIL", "CEILING", "TRUNCATE", "MOD", "SIGN", "SUM", "AVG"):
			u.numeric[i] = true
		case function.is("COALESCE", "IFNULL", "NULLIF", "IF", "IIF", "GREATEST", "LEAST", "MIN", "MAX"):
			u.numeric[i] = u.isNumeric(i-1, closing[i]) || (function.is("GREATEST", "LEAST", "MIN", "MAX") && u.computes(i, closing[i]))
		case !endsValue(function):
			u.numeric[i] = u.isNumeric(i, closing[i])
		}
	}
	return u
}

func isArithmetic(t token) bool { return t.is("+", "-", "*", "/", "%", "DIV", "MOD") }

func isComparison(t token) bool { return t.is("<", ">", "=", "!") }

func isDigits(t token) bool {
	return t.kind == word && isDigit(t.text[0]) && !slices.Contains([]string{"0X", "0B"}, t.text[:min(2, len(t.text))])
}

// computes reports whether a short list has a number or arithmetic in it.
func (u uses) computes(open, closing int) bool {
	const short = 32
	items := u.tokens[open:min(max(open, closing), open+short)]
	return slices.ContainsFunc(items, func(t token) bool { return isArithmetic(t) || isDigits(t) })
}

// isItem reports whether the tokens from first to last are a whole item of a list in parentheses.
func (u uses) isItem(first, last int) bool {
	return u.group[first] >= 0 && tokenAt(u.tokens, first-1).is("(", ",") && tokenAt(u.tokens, last+1).is(")", ",")
}

// across gives the token beyond the comparison that starts next to the index, in a direction.
func (u uses) across(index, direction int) (other token, ordered bool) {
	var marks []string
	for index += direction; isComparison(tokenAt(u.tokens, index)) && len(marks) < 3; index += direction {
		marks = append(marks, u.tokens[index].text)
	}
	if len(marks) == 0 {
		return token{}, false
	}
	return tokenAt(u.tokens, index), slices.Contains(marks, "<") != slices.Contains(marks, ">")
}

func (u uses) isNumeric(first, last int) bool {
	before, after := tokenAt(u.tokens, first-1), tokenAt(u.tokens, last+1)
	left, _ := u.across(first, -1)
	right, _ := u.across(last, 1)
	// The minus of "->" is no arithmetic.
	return isArithmetic(before) || (isArithmetic(after) && !right.is(">") && !tokenAt(u.tokens, last+2).is(">")) ||
		isDigits(left) || isDigits(right) || (u.isItem(first, last) && u.numeric[u.group[first]])
}

func (u uses) of(index int) Parameter {
	at := func(offset int) token { return tokenAt(u.tokens, index+offset) }
	_, left := u.across(index, -1)
	_, right := u.across(index, 1)
	p := Parameter{
		Name: at(0).text, Numeric: u.isNumeric(index, index), Hex: u.writesHex || u.hex[u.group[index]],
		Ordered: left || right || at(-1).is("BETWEEN") || (at(-1).is("AND") && at(-3).is("BETWEEN")),
		List:    u.isItem(index, index) && tokenAt(u.tokens, u.group[index]-1).is("IN"),
	}
	p.NullTest = at(-1).is("(", ",", "SELECT", "WHERE", "HAVING", "ON", "WHEN", "AND", "OR", "NOT") &&
		at(1).is("IS") && (at(2).is("NULL") || (at(2).is("NOT") && at(3).is("NULL")))
	if p.List && at(-1).is("(") && at(1).is(")") {
		start := at(-2)
		if p.negated = at(-3).is("NOT"); p.negated {
			start = at(-3)
		}
		p.in, p.closing = at(0).start-start.start, at(1).end-at(0).end
	}
	return p
}
