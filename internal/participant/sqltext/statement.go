// Package sqltext reads SQL text. It finds a statement's :name parameters, and classifies what statements
// may do to their transaction and their connection. It knows quotes and comments, not grammar.
package sqltext

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// Statement is one statement, cut at its parameters.
type Statement struct {
	// Verb is the first token, in upper case if it is a word.
	Verb string
	// Parameters has an entry for each use of a name, in order.
	Parameters []Parameter
	// Query says that the statement may return rows.
	Query bool
	// Returning reports that the statement ends with a RETURNING clause.
	Returning bool
	// Returns has the names that end the items of that clause, or of a SELECT's list.
	Returns []string
	// Procedure is the procedure that a CALL statement calls.
	Procedure Name
	// Upserts is the number of rows in the VALUES of an upsert or a REPLACE. MySQL counts such a row twice if
	// it already existed. Upserts is -1 if the rows come from a query, and 0 for any other statement.
	Upserts int

	// around has the text before each parameter, and after the last.
	around []string
}

// Parameter is one use of a name.
type Parameter struct {
	Name string
	// NullTest marks the use in ":name IS NULL", from which no type can be inferred.
	NullTest bool
	// List marks an item of "IN (...)", which an array fills with its elements.
	List bool
	// Numeric marks a use that the database computes with, or compares with a number.
	Numeric bool
	// Ordered marks a side of <, > or BETWEEN.
	Ordered bool
	// Hex marks a use that takes bytes in hexadecimal, as UNHEX does.
	Hex bool

	// in is the length of the text from "IN" or "NOT IN" up to a parameter that is the list's only
	// item, and closing that of the text up to its closing parenthesis.
	in, closing int
	negated     bool
}

// Parse reads one statement, which may end with a semicolon.
func (d Dialect) Parse(sql string) (Statement, error) {
	if strings.ContainsRune(sql, 0) {
		return Statement{}, errors.New("the statement has a NUL character")
	}
	tokens, err := d.tokens(sql)
	if err != nil {
		return Statement{}, err
	}
	tokens = d.withParameters(sql, tokens)
	for len(tokens) > 0 && tokens[len(tokens)-1].is(";") {
		tokens = tokens[:len(tokens)-1]
	}
	if err := d.check(tokens); err != nil {
		return Statement{}, err
	}
	s := Statement{Verb: tokens[0].text, Query: isQuery(tokens)}
	s.describe(sql, tokens)
	from, uses := 0, newUses(tokens)
	for i, t := range tokens {
		if t.kind == parameter {
			s.Parameters = append(s.Parameters, uses.of(i))
			s.around = append(s.around, sql[from:t.start])
			from = t.end
		}
	}
	s.around = append(s.around, sql[from:tokens[len(tokens)-1].end])
	return s, nil
}

// Text gives the statement with a placeholder for each index of Parameters.
func (s Statement) Text(placeholder func(index int) string) string {
	return s.TextIn(SQLite, placeholder)
}

// TextIn is like Text, but an empty placeholder stands for an empty list. Only SQLite accepts "IN ()", so
// the other dialects get an equivalent. Such a parameter must be [Parameter.IsWholeList].
func (s Statement) TextIn(d Dialect, placeholder func(index int) string) string {
	var text strings.Builder
	skip := 0
	for i, p := range s.Parameters {
		piece, filled := s.around[i][skip:], placeholder(i)
		skip = 0
		switch {
		case filled != "" || d == SQLite:
		case d == MySQL:
			filled = "SELECT NULL FROM DUAL WHERE FALSE"
		default:
			piece, skip = piece[:len(piece)-p.in], p.closing
			filled = map[bool]string{false: " = ANY ('{}')", true: " <> ALL ('{}')"}[p.negated]
		}
		text.WriteString(piece)
		text.WriteString(filled)
	}
	return text.String() + s.around[len(s.Parameters)][skip:]
}

// IsWholeList reports whether the parameter is the only item of "IN (...)".
func (p Parameter) IsWholeList() bool { return p.in > 0 }

// tokenAt gives a blank beyond either end.
func tokenAt(tokens []token, index int) token {
	if index < 0 || index >= len(tokens) {
		return token{}
	}
	return tokens[index]
}

// withParameters joins each colon that starts a parameter with its name.
func (d Dialect) withParameters(sql string, tokens []token) []token {
	var joined []token
	// subscripts says of each open bracket whether it is the one of array[index].
	var subscripts []bool
	for i := 0; i < len(tokens); i++ {
		t, before, after := tokens[i], tokenAt(joined, len(joined)-1), tokenAt(tokens, i+1)
		inSubscript := len(subscripts) > 0 && subscripts[len(subscripts)-1]
		switch {
		case t.is("(", "["):
			subscripts = append(subscripts, t.is("[") && endsValue(before) && !before.is("ARRAY"))
		case t.is(")", "]") && len(subscripts) > 0:
			subscripts = subscripts[:len(subscripts)-1]
		case !t.is(":") || after.kind != word || after.start != t.end || isDigit(after.text[0]):
		case d == Postgres && endsValue(before) && (inSubscript || before.end == t.start):
			// The colon of array[low:high], or of JSON_OBJECT('key':value).
		default:
			t = token{kind: parameter, text: sql[after.start:after.end], start: t.start, end: after.end}
			i++
		}
		joined = append(joined, t)
	}
	return joined
}

func endsValue(t token) bool {
	if t.kind == mark {
		return t.is(")", "]")
	}
	return t.kind != blank && !t.is("CASE", "WHEN", "THEN", "ELSE", "AND", "OR", "NOT", "BETWEEN", "LIKE", "LIMIT", "OFFSET")
}

func (d Dialect) check(tokens []token) error {
	if len(tokens) == 0 {
		return errors.New("the statement is empty")
	}
	if verb := transactionVerb(tokens); verb != "" {
		return fmt.Errorf("%s is not allowed, as the agent begins and ends the transaction: leave it out", verb)
	}
	for _, t := range tokens {
		if t.is(";") {
			return errors.New("there are several statements in one string: give them as a list")
		}
		if (t.kind == word || t.kind == parameter) && strings.ContainsFunc(t.text, unicode.IsSpace) {
			return errors.New("the statement has a no-break or other special space, which SQL reads as part of a name: type a plain one")
		}
		if t.is(d.placeholderMarks()...) {
			return fmt.Errorf("%s starts a placeholder that nothing fills: write parameters as :name", t.text)
		}
	}
	return nil
}

// placeholderMarks start the database's own placeholders, which would take a parameter's value.
func (d Dialect) placeholderMarks() []string {
	switch d {
	case Postgres:
		return []string{"$"}
	case MySQL:
		return []string{"?"}
	default:
		return []string{"?", "$", "@", ":", "#"}
	}
}

func transactionVerb(tokens []token) string {
	first, second := tokens[0], tokenAt(tokens, 1)
	switch {
	case first.is("ROLLBACK") && (second.is("TO") || tokenAt(tokens, 2).is("TO")):
		return "" // A rollback to a savepoint.
	case first.is("BEGIN", "COMMIT", "END", "ROLLBACK", "ABORT", "XA"):
		return first.text
	case first.is("START", "PREPARE") && second.is("TRANSACTION"):
		return first.text + " TRANSACTION"
	}
	return ""
}

// outermost returns the tokens that are outside all parentheses, and the outermost parentheses themselves.
func outermost(tokens []token) (outer []token) {
	depth := 0
	for _, t := range tokens {
		if t.is(")") {
			depth--
		}
		if depth == 0 {
			outer = append(outer, t)
		}
		if t.is("(") {
			depth++
		}
	}
	return outer
}

func isQuery(tokens []token) bool {
	outer := outermost(tokens)
	has := func(texts ...string) int {
		return slices.IndexFunc(outer, func(t token) bool { return t.is(texts...) })
	}
	verb := tokens[0]
	if verb.is("WITH") {
		verb = tokenAt(outer, has("SELECT", "VALUES", "TABLE", "INSERT", "REPLACE", "UPDATE", "DELETE", "MERGE"))
	}
	return has("RETURNING") >= 0 ||
		verb.is("(", "SELECT", "VALUES", "TABLE", "CALL", "EXECUTE", "FETCH", "SHOW", "EXPLAIN", "DESCRIBE", "DESC", "PRAGMA")
}
