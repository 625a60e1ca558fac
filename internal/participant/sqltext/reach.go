package sqltext

import (
	"regexp"
	"slices"
	"strings"
)

// Name is the name of a table or a routine. Schema is empty unless the SQL gives a schema.
type Name struct{ Schema, Object string }

// Reach is what the text of MySQL statements shows of their effects.
type Reach struct {
	// Targets has the tables and views that the statements may write. An UPDATE or DELETE of several tables
	// may write any table that it joins.
	Targets []Name
	// Calls has the routines that the statements may call. Names has every name in the statements.
	Calls, Names []Name
	// Contained reports that the text is one statement, of a kind that cannot end a transaction.
	Contained bool
	// Hidden reports that the statements run SQL that the text does not show, or that there is no text.
	Hidden bool
	// Leaves reports that the statements may leave state on the connection, such as a variable or a setting.
	Leaves bool
}

// runningComment opens a comment whose SQL the server may run.
var runningComment = regexp.MustCompile(`/\*M?!\d*`)

// ReachOf reads a MySQL statement, or the body of a routine, trigger or view.
func ReachOf(sql string) Reach {
	sql = runningComment.ReplaceAllString(sql, " ")
	tokens, err := MySQL.tokens(sql)
	reach := Reach{Contained: err == nil && isContained(tokens) && !strings.Contains(strings.TrimRight(sql, "; \t\r\n"), ";")}
	reach.Hidden = len(tokens) == 0 || slices.ContainsFunc(tokens, func(t token) bool { return t.is("EXECUTE") })
	reach.Leaves = reach.Hidden || MySQL.residue(tokens) != NoResidue
	// tablesUntil has the words that end the list of tables that is being read, if one is.
	var tablesUntil []string
	depth, isTable := 0, false
	for i := 0; i < len(tokens); i++ {
		t, before, after := tokens[i], tokenAt(tokens, i-1), tokenAt(tokens, i+1)
		switch {
		case t.is("INSERT", "REPLACE") && !after.is("("), t.is("TABLE") && before.is("INTO"):
			tablesUntil, isTable = nil, true
		case t.is("UPDATE") && !before.is("FOR", "KEY"):
			tablesUntil, depth, isTable = []string{"SET", ";"}, 0, true
		case t.is("DELETE"):
			tablesUntil, depth = []string{"WHERE", "ORDER", "LIMIT", "RETURNING", ";"}, 0
		case t.is("LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "IGNORE", "INTO"):
		case t.is("("):
			if !isTable {
				depth++
			}
		case t.is(")"):
			depth = max(0, depth-1)
		case depth == 0 && t.is(tablesUntil...):
			tablesUntil, isTable = nil, false
		case t.is(",", "FROM", "USING", "JOIN", "STRAIGHT_JOIN"):
			isTable = tablesUntil != nil && depth == 0
		case t.kind == word || (t.kind == quoted && t.text[0] != '\''):
			name := Name{Object: nameOf(sql, t)}
			if after.is(".") && i+2 < len(tokens) {
				i += 2
				name = Name{Schema: name.Object, Object: nameOf(sql, tokens[i])}
			}
			reach.Names = append(reach.Names, name)
			if isTable {
				reach.Targets = append(reach.Targets, name)
			} else if before.is("CALL") || tokenAt(tokens, i+1).is("(") {
				reach.Calls = append(reach.Calls, name)
			}
			isTable = false
		}
	}
	return reach
}

func nameOf(sql string, t token) string {
	text := sql[t.start:t.end]
	if t.kind != quoted {
		return text
	}
	quote := text[:1]
	return strings.ReplaceAll(text[1:len(text)-1], quote+quote, quote)
}

// isContained relies on the server keeping functions and triggers from ending a transaction.
func isContained(tokens []token) bool {
	switch first := tokenAt(tokens, 0); {
	case first.is("SET"):
		return !slices.ContainsFunc(tokens, func(t token) bool {
			return t.is("PASSWORD", "STATEMENT", "ROLE", "TRANSACTION") || strings.Contains(strings.ToUpper(t.text), "AUTOCOMMIT")
		})
	case first.is("ROLLBACK"):
		return transactionVerb(tokens) == ""
	default:
		return first.is("(", "SELECT", "VALUES", "WITH", "INSERT", "REPLACE", "UPDATE", "DELETE", "DO", "SHOW", "SAVEPOINT", "RELEASE")
	}
}
