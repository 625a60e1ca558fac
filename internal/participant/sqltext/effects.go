package sqltext

import (
	"slices"
	"strings"
)

// describe notes what the statement returns, and how its rows are counted.
func (s *Statement) describe(sql string, tokens []token) {
	outer := outermost(tokens)
	find := func(words ...string) int {
		return slices.IndexFunc(outer, func(t token) bool { return t.is(words...) })
	}
	list := find("RETURNING")
	if s.Returning = list >= 0; !s.Returning && tokens[0].is("SELECT", "WITH") {
		list = find("SELECT")
	}
	for i := list + 1; list >= 0 && i < len(outer) && !outer[i].is("FROM"); i++ {
		next := tokenAt(outer, i+1)
		endsItem := next.kind == blank || next.is(",", "FROM")
		if endsItem && outer[i].kind != mark && outer[i].kind != parameter {
			s.Returns = append(s.Returns, nameOf(sql, outer[i]))
		}
	}
	if tokens[0].is("CALL") {
		if calls := ReachOf(sql).Calls; len(calls) > 0 {
			s.Procedure = calls[0]
		}
	}
	duplicate := find("DUPLICATE")
	if !tokens[0].is("REPLACE") && (!tokens[0].is("INSERT") || !tokenAt(outer, duplicate+1).is("KEY")) {
		return
	}
	switch source := find("VALUES", "VALUE", "SET", "SELECT", "WITH", "TABLE"); {
	case tokenAt(outer, source).is("SET"):
		s.Upserts = 1
	case tokenAt(outer, source).is("VALUES", "VALUE") && (duplicate < 0 || source < duplicate):
		for _, t := range outer[source+1:] {
			if !t.is("(", ")", ",", "ROW") {
				break
			} else if t.is("(") {
				s.Upserts++
			}
		}
	default:
		s.Upserts = -1
	}
}

// startsStatement reports whether a statement of a routine's body can start at the index.
func startsStatement(tokens []token, index int) bool {
	return index == 0 || tokens[index-1].is(";", "BEGIN", "THEN", "ELSE", "DO", "LOOP", "REPEAT", "ATOMIC", "ROW")
}

// HasOneCount reports whether the row count of a MySQL procedure with this body means something: it
// returns rows, or has at most one statement that counts any. Otherwise it is a sum over several.
func HasOneCount(body string) bool {
	tokens, _ := MySQL.tokens(body)
	counted := 0
	for i, t := range tokens {
		if !startsStatement(tokens, i) || tokenAt(tokens, i+1).is("(") && !t.is("SELECT") {
			continue
		}
		if t.is("SELECT") {
			end := slices.IndexFunc(tokens[i:], func(t token) bool { return t.is(";", "INTO") })
			if end < 0 || tokens[i+end].is(";") {
				return true
			}
		}
		if t.is("SELECT", "INSERT", "REPLACE", "UPDATE", "DELETE", "CALL", "EXECUTE") {
			counted++
		}
	}
	return counted <= 1
}

// Residue is what a statement may leave on its connection when its transaction has ended.
type Residue int

// The values of [Residue], from the least.
const (
	NoResidue Residue = iota
	// Resettable is undone by PostgreSQL's statements that reset a session.
	Resettable
	// Lasting ends only with the connection.
	Lasting
)

// ResidueOf judges statements by their text.
func (d Dialect) ResidueOf(sql string) Residue {
	tokens, _ := d.tokens(sql)
	return d.residue(tokens)
}

func (d Dialect) residue(tokens []token) (found Residue) {
	var declared []string
	for i, t := range tokens {
		next, starts := tokenAt(tokens, i+1), startsStatement(tokens, i)
		temporary := t.is("TEMP", "TEMPORARY") && next.is("TABLE", "VIEW", "TRIGGER", "SEQUENCE", "VIRTUAL", ".")
		switch d {
		case Postgres:
			if starts && t.is("PREPARE", "LOAD") {
				return Lasting
			}
			takesLock := strings.HasSuffix(t.text, "ADVISORY_LOCK") || strings.HasSuffix(t.text, "ADVISORY_LOCK_SHARED")
			setsForSession := (t.is("SET_CONFIG") && !endsWithTrue(tokens[i+1:])) ||
				(starts && t.is("SET") && !next.is("LOCAL", "TRANSACTION", "CONSTRAINTS"))
			if temporary || takesLock || setsForSession || (starts && t.is("RESET", "LISTEN", "DECLARE", "DO", "DISCARD")) {
				found = Resettable
			}
		case MySQL:
			if t.is("DECLARE") {
				declared = append(declared, next.text)
			}
			isVariable := t.is("@") && !next.is("@") && !tokenAt(tokens, i-1).is("@")
			if temporary || isVariable || t.is("GET_LOCK") || (starts && (t.is("USE", "PREPARE", "HANDLER", "LOCK") ||
				(t.is("SET") && !next.is("NEW", "STATEMENT") && !slices.Contains(declared, next.text)))) {
				return Lasting
			}
		default:
			if temporary || (starts && t.is("PRAGMA", "ATTACH")) {
				return Lasting
			}
		}
	}
	return found
}

// endsWithTrue reports whether the arguments in the parentheses that the tokens start with do.
func endsWithTrue(tokens []token) bool {
	depth := 0
	for i, t := range tokens {
		if t.is("(") {
			depth++
		} else if t.is(")") {
			depth--
		}
		if depth <= 0 {
			return tokenAt(tokens, i-1).is("TRUE")
		}
	}
	return false
}
