package sqltext

import (
	"strings"
	"testing"
)

func marked(s Statement) string {
	return s.Text(func(i int) string { return "<" + s.Parameters[i].Name + ">" })
}

var parameterCases = []struct {
	name      string
	dialect   Dialect
	sql, want string
}{
	{"a name used twice", MySQL, "SET b = b - :n WHERE b >= :n AND id=:Id_2", "SET b = b - <n> WHERE b >= <n> AND id=<Id_2>"},
	{"a name outside ASCII", SQLite, "SELECT :größe", "SELECT <größe>"},
	{"strings and quoted names", Postgres, `SELECT ':a'':b', ":c"":d", :e`, `SELECT ':a'':b', ":c"":d", <e>`},
	{"a plain backslash", Postgres, `SELECT '\', :a`, `SELECT '\', <a>`},
	{"an escape string", Postgres, `SELECT E'\' :a', :b`, `SELECT E'\' :a', <b>`},
	{"a word that ends in e", Postgres, `SELECT date'\', :a`, `SELECT date'\', <a>`},
	{"backslash escapes", MySQL, `SELECT '\' :a', "\" :b", '\\', :c`, `SELECT '\' :a', "\" :b", '\\', <c>`},
	{"backticks", MySQL, "SELECT `:a\\`, :b", "SELECT `:a\\`, <b>"},
	{"brackets", SQLite, `SELECT [:a;], '\', :b`, `SELECT [:a;], '\', <b>`},
	{"line comments", Postgres, "SELECT --:a's;\n:b", "SELECT --:a's;\n<b>"},
	{"two minus signs", MySQL, "SELECT 1--:a # :b\n, 2 -- :c\n, :d", "SELECT 1--<a> # :b\n, 2 -- :c\n, <d>"},
	{"a hash operator", Postgres, "SELECT a # :b, c ? :d", "SELECT a # <b>, c ? <d>"},
	{"nested comments", Postgres, "SELECT /* /* :a */ :b */ :c", "SELECT /* /* :a */ :b */ <c>"},
	{"comments that do not nest", MySQL, "SELECT /* /* :a */ :b", "SELECT /* /* :a */ <b>"},
	{"dollar quotes", Postgres, "SELECT $$:a;'$$, $x1$ $$ :b $1 $x1$, :c", "SELECT $$:a;'$$, $x1$ $$ :b $1 $x1$, <c>"},
	{"dollars in a name", Postgres, "SELECT a$b$, :c", "SELECT a$b$, <c>"},
	{"casts", Postgres, "SELECT a::text, :b::int[]", "SELECT a::text, <b>::int[]"},
	{"assignment", MySQL, "SELECT @a:=:b", "SELECT @a:=<b>"},
	{"a named argument", Postgres, "SELECT f(a := :b, c=>:d)", "SELECT f(a := <b>, c=><d>)"},
	{"slices", Postgres, "SELECT a[1:n], a[lo :hi], a[f(:x):n], a[:2], a[: n]", "SELECT a[1:n], a[lo :hi], a[f(<x>):n], a[:2], a[: n]"},
	{
		"subscripts",
		Postgres,
		"SELECT a[:i], a[:lo : :hi], a[1+:j], ARRAY[:x,:y]",
		"SELECT a[<i>], a[<lo> : <hi>], a[1+<j>], ARRAY[<x>,<y>]",
	},
	{"a JSON constructor", Postgres, "SELECT JSON_OBJECT('a':b, 'c': :d)", "SELECT JSON_OBJECT('a':b, 'c': <d>)"},
	{"a final semicolon", SQLite, "SELECT :a; -- done", "SELECT <a>"},
	{"a rollback to a savepoint", Postgres, "ROLLBACK WORK TO s", "ROLLBACK WORK TO s"},
}

func TestParametersAreFoundOnlyInCode(t *testing.T) {
	for _, c := range parameterCases {
		t.Run(c.name, func(t *testing.T) {
			s, err := c.dialect.Parse(c.sql)
			if err != nil || marked(s) != c.want {
				t.Errorf("got %s (%v), want %s", marked(s), err, c.want)
			}
		})
	}
}

func TestUnusableStatementsAreRefusedWithTheCause(t *testing.T) {
	for _, c := range []struct {
		dialect   Dialect
		sql, want string
	}{
		{Postgres, " -- nothing\n;", "empty"},
		{Postgres, "/* first */ commit", "COMMIT is not allowed"},
		{Postgres, "END", "END is not allowed"},
		{Postgres, "abort", "ABORT is not allowed"},
		{Postgres, "ROLLBACK PREPARED 'x'", "ROLLBACK is not allowed"},
		{Postgres, "prepare\ntransaction 'x'", "PREPARE TRANSACTION is not allowed"},
		{MySQL, "START TRANSACTION", "START TRANSACTION is not allowed"},
		{MySQL, "XA END 'x'", "XA is not allowed"},
		{MySQL, "/*!50000 COMMIT */", "/*! comment"},
		{SQLite, "BEGIN IMMEDIATE", "BEGIN is not allowed"},
		{SQLite, "SELECT 1; COMMIT", "several statements"},
		{Postgres, "; COMMIT", "several statements"},
		{Postgres, "SELECT $1", "write parameters as :name"},
		{MySQL, "SELECT ?", "write parameters as :name"},
		{SQLite, "SELECT @a", "write parameters as :name"},
		{SQLite, "SELECT :1", "write parameters as :name"},
		{MySQL, `SELECT 'a\'`, "not closed"},
		{Postgres, "SELECT $a$ x $b$", "not closed"},
		{Postgres, "SELECT /* /* */", "not closed"},
		{SQLite, "SELECT [a", "not closed"},
		{MySQL, "SELECT :a\u00a0FROM t", "no-break"},
		{SQLite, "SELECT 1\x00", "NUL"},
	} {
		if _, err := c.dialect.Parse(c.sql); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s %q: got %v, want %q", c.dialect, c.sql, err, c.want)
		}
	}
}

func TestQueriesAreToldFromOtherStatements(t *testing.T) {
	for sql, want := range map[string]bool{
		"select 1":                                        true,
		"(SELECT 1) UNION (SELECT 2)":                     true,
		"WITH a AS (SELECT 1) SELECT * FROM a":            true,
		"DELETE FROM t RETURNING id":                      true,
		"CALL p(:a)":                                      true,
		"WITH a AS (SELECT 1) UPDATE t SET n = 1":         false,
		"INSERT INTO t SELECT 'returning', :returning":    false,
		"WITH a AS (SELECT 1) INSERT INTO t SELECT 1 + 1": false,
	} {
		if s, err := SQLite.Parse(sql); err != nil || s.Query != want {
			t.Errorf("%s: Query is %v (%v), want %v", sql, s.Query, err, want)
		}
	}
}

func TestOnlyABareParameterIsANullTest(t *testing.T) {
	s, err := Postgres.Parse("SELECT 1 WHERE :yes IS NULL OR n + :no IS NULL OR (:yes IS NOT NULL AND :no IS TRUE)")
	if err != nil {
		t.Fatal(err)
	}
	for i, p := range s.Parameters {
		if p.NullTest != (p.Name == "yes") {
			t.Errorf("parameter %d: %+v", i, p)
		}
	}
}

// FuzzParse checks that nothing but the end of a statement is lost, and that the database
// will see each placeholder as code, and no second statement.
func FuzzParse(f *testing.F) {
	for _, c := range parameterCases {
		f.Add(c.sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		for dialect, placeholder := range map[Dialect]string{Postgres: " $1 ", MySQL: "?", SQLite: "?"} {
			if same := dialect.OutsideDollarQuotes(sql, func(text string) string { return text }); same != sql {
				t.Fatalf("%s: cutting at dollar quotes gives %q", dialect, same)
			}
			s, err := dialect.Parse(sql)
			if err != nil {
				continue
			}
			if again := s.Text(func(i int) string { return ":" + s.Parameters[i].Name }); !strings.HasPrefix(sql, again) {
				t.Fatalf("%s: putting the names back gives %q", dialect, again)
			}
			sent := s.Text(func(int) string { return placeholder })
			tokens, err := dialect.tokens(sent)
			placeholders := 0
			for _, token := range tokens {
				if token.is(dialect.placeholderMarks()...) || token.is(";") {
					placeholders++
				}
			}
			if err != nil || placeholders != len(s.Parameters) {
				t.Fatalf("%s: %q has %d placeholders for %d parameters (%v)", dialect, sent, placeholders, len(s.Parameters), err)
			}
		}
	})
}

func TestTransactionVerbIsFoundInAnyStatementOfAText(t *testing.T) {
	for sql, want := range map[string]string{
		"": "", ";": "", "SELECT 'COMMIT'; -- COMMIT": "", "ROLLBACK WORK TO a; RELEASE a": "", "DO $$ BEGIN NULL; END $$": "",
		"SELECT 1;;commit": "COMMIT", "ROLLBACK; TO": "ROLLBACK", "/* ; */ start transaction": "START TRANSACTION",
	} {
		if got := EffectsOf(sql).TransactionVerb; got != want {
			t.Errorf("%q gave %q, want %q", sql, got, want)
		}
	}
}
