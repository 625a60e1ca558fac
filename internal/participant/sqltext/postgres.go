package sqltext

import (
	"iter"
	"slices"
	"strings"
	"unicode"
)

// Effects is what the text of PostgreSQL statements shows that they may do besides their work.
type Effects struct {
	// TransactionVerb is the verb of the first statement that begins or ends a transaction, or empty.
	TransactionVerb string
	// Commits reports that one of the statements is COMMIT or END.
	Commits bool
	// ChangesTransaction reports that later statements of the transaction may behave differently,
	// for example because of a setting, a cursor or a new table.
	ChangesTransaction bool
	// SetsRole reports that the statements may switch to another role.
	SetsRole bool
	// Notifies reports that the statements may send a notification.
	Notifies bool
	// Residue is what the statements may leave on their connection.
	Residue Residue
}

// EffectsOf classifies a text of one or more PostgreSQL statements.
func EffectsOf(sql string) Effects {
	tokens, _ := Postgres.tokens(sql) // The server runs no part of a malformed text.
	effects := Effects{
		ChangesTransaction: slices.ContainsFunc(tokens, namesSetConfig),
		SetsRole:           mayRun(sql, "ROLE", setsRole),
		Notifies:           mayRun(sql, "PG_NOTIFY", callsNotify),
		Residue:            Postgres.residue(tokens),
	}
	for statement := range statements(tokens) {
		verb := statement[0]
		if effects.TransactionVerb == "" {
			effects.TransactionVerb = transactionVerb(statement)
		}
		effects.Commits = effects.Commits || verb.is("COMMIT", "END")
		effects.Notifies = effects.Notifies || verb.is("NOTIFY")
		effects.ChangesTransaction = effects.ChangesTransaction || verb.is(transactionChangers...)
	}
	return effects
}

var transactionChangers = []string{
	"SET", "RESET", "CREATE", "DECLARE", "CLOSE", "DISCARD", "DO", "CALL", "COMMIT", "END", "ROLLBACK", "ABORT", "PREPARE",
}

// statements splits tokens at semicolons. It skips empty statements, and the END that closes the body of a routine.
func statements(tokens []token) iter.Seq[[]token] {
	return func(yield func([]token) bool) {
		start, inBody := 0, false
		for i := range len(tokens) + 1 {
			if i < len(tokens) && !tokens[i].is(";") {
				continue
			}
			statement := tokens[start:i]
			start = i + 1
			switch {
			case len(statement) == 0:
			case inBody && statement[0].is("END"):
				inBody = false
			case yield(statement):
				inBody = inBody || opensBody(statement)
			default:
				return
			}
		}
	}
}

// opensBody reports whether the tokens, which reach to the first semicolon, start a routine with a BEGIN ATOMIC body that
// goes on after that semicolon.
func opensBody(tokens []token) bool {
	object := tokenAt(tokens, 1)
	if object.is("OR") {
		object = tokenAt(tokens, 3)
	}
	if !tokens[0].is("CREATE") || !object.is("FUNCTION", "PROCEDURE") {
		return false
	}
	outer := outermost(tokens)
	for i, t := range outer {
		if t.is("BEGIN") && tokenAt(outer, i+1).is("ATOMIC") {
			return !tokenAt(outer, i+2).is("END")
		}
	}
	return false
}

// namesSetConfig also matches a quoted name, and a string that a function may run.
func namesSetConfig(t token) bool { return strings.Contains(strings.ToUpper(t.text), "SET_CONFIG") }

// setsRole matches SET ROLE, and the name of the setting as set_config takes it.
func setsRole(tokens []token) bool {
	if text, ok := stringValue(tokens[0]); ok {
		return strings.EqualFold(text, "role")
	}
	name := tokenAt(tokens, 1)
	if name.is("LOCAL", "SESSION") {
		name = tokenAt(tokens, 2)
	}
	return tokens[0].is("SET") && name.is("ROLE")
}

func callsNotify(tokens []token) bool { return tokens[0].is("PG_NOTIFY") && tokenAt(tokens, 1).is("(") }

// mayRun reports whether matches accepts the tokens from some position on. It searches strings too,
// since DO and EXECUTE run them. Text without the keyword never matches, and malformed text with the
// keyword always does, as it may be code in another language.
func mayRun(sql, keyword string, matches func([]token) bool) bool {
	if !strings.Contains(strings.ToUpper(sql), keyword) {
		return false
	}
	tokens, err := Postgres.tokens(sql)
	for i, t := range tokens {
		code, isString := stringValue(t)
		if matches(tokens[i:]) || isString && mayRun(code, keyword, matches) {
			return true
		}
	}
	return err != nil
}

// stringValue returns the text between the quotes of a PostgreSQL string.
func stringValue(t token) (text string, isString bool) {
	switch {
	case t.kind == dollarQuoted:
		tagLength := strings.IndexByte(t.text[1:], '$') + 2
		return t.text[tagLength : len(t.text)-tagLength], true
	case t.kind == quoted && t.text[0] != '"':
		return strings.ReplaceAll(t.text[strings.IndexByte(t.text, '\'')+1:len(t.text)-1], "''", "'"), true
	}
	return "", false
}

// Words returns the words of PostgreSQL text as they are written, without those in its comments.
// Every word between quotes is included, since a function's body can be in any language.
func Words(sql string) []string {
	separates := func(c rune) bool {
		return c <= unicode.MaxASCII && c != '_' && !unicode.IsLetter(c) && !unicode.IsDigit(c)
	}
	tokens, err := Postgres.tokens(sql)
	if err != nil {
		return strings.FieldsFunc(sql, separates)
	}
	var words []string
	for _, t := range tokens {
		words = slices.AppendSeq(words, strings.FieldsFuncSeq(sql[t.start:t.end], separates))
	}
	return words
}
