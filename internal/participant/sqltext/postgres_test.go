package sqltext

import (
	"strings"
	"testing"
)

func wantEffect(t *testing.T, has func(Effects) bool, cases map[string]bool) {
	t.Helper()
	for sql, want := range cases {
		if got := has(EffectsOf(sql)); got != want {
			t.Errorf("%q gave %t, want %t", sql, got, want)
		}
	}
}

func TestCommitIsFoundAfterCommentsAndOtherStatements(t *testing.T) {
	wantEffect(t, func(e Effects) bool { return e.Commits }, map[string]bool{
		" commit;":                 true,
		"END":                      true,
		"/* x */ COMMIT":           true,
		"-- x\nCOMMIT":             true,
		"COMMIT/* x */":            true,
		"\fCOMMIT":                 true,
		"BEGIN; SELECT 1; COMMIT":  true,
		"ROLLBACK":                 false,
		"SELECT '; COMMIT'":        false,
		"DO $$ BEGIN NULL; END $$": false,
	})
}

func TestEndOfARoutinesBodyIsNoCommit(t *testing.T) {
	wantEffect(t, func(e Effects) bool { return e.Commits }, map[string]bool{
		"CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END":                     false,
		"create or replace procedure p() begin atomic select 1; select 2; end; SELECT 3": false,
		"CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; END":                true,
		"CREATE PROCEDURE p() BEGIN ATOMIC END; END":                                     true,
		"CREATE FUNCTION f(begin atomic) RETURNS int RETURN 1; END":                      true,
		"CREATE TABLE t AS SELECT begin atomic FROM u; END":                              true,
	})
}

func TestOnlyTheVerbOfAStatementOrSetConfigChangesTheTransaction(t *testing.T) {
	wantEffect(t, func(e Effects) bool { return e.ChangesTransaction }, map[string]bool{
		"SELECT 1; set local a.b = 1":          true,
		"-- x\rSET a.b = 1":                    true,
		`SELECT "set_config"('a.b', '', true)`: true,
		"SELECT run('SELECT set_config()')":    true,
		"UPDATE t /* x */ SET a = 1":           false,
		"UPDATE t -- x\nSET a = 1":             false,
		"SELECT 'a; create'":                   false,
		"SELECT 1 -- set_config":               false,
	})
}

func TestChangeOfRoleIsFoundInCodeAndStringsButNotInComments(t *testing.T) {
	wantEffect(t, func(e Effects) bool { return e.SetsRole }, map[string]bool{
		"set session role a":                                        true,
		"SET /* x */ ROLE a":                                        true,
		"SELECT set_config('role', 'a', true)":                      true,
		"SELECT set_config($$role$$, 'a', true)":                    true,
		"DO $x$ BEGIN EXECUTE E'SET LOCAL ROLE a'; END $x$":         true,
		"DO 'BEGIN PERFORM set_config(''role'', ''a'', true); END'": true,
		"DO $$ # It's Python.\nplpy.execute('SET ROLE a') $$":       true,
		"SELECT 'the user''s role'":                                 true,
		"SELECT 1 -- SET ROLE a":                                    false,
		`SELECT role, "role", "set role" FROM t`:                    false,
	})
}

func TestNotificationIsFoundInCodeAndStringsButNotInComments(t *testing.T) {
	wantEffect(t, func(e Effects) bool { return e.Notifies }, map[string]bool{
		"/* x */ NOTIFY a":                               true,
		"SELECT pg_notify /* x */ ('a', '')":             true,
		"DO $$ BEGIN PERFORM pg_notify('a', ''); END $$": true,
		"SELECT notify FROM t -- pg_notify()":            false,
	})
}

func TestWordsIncludeThoseInQuotesButNotThoseInComments(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT "Größe"(a$b) /* notify */ -- listen`: "SELECT Größe a b",
		"DO $$ -- notify\n f('x') $$":                "DO notify f x",
		"/* notify */ SELECT 'unclosed":              "notify SELECT unclosed",
	} {
		if got := strings.Join(Words(sql), " "); got != want {
			t.Errorf("%q has the words %q, want %q", sql, got, want)
		}
	}
}

func TestVerbOfAStatementFollowsItsComments(t *testing.T) {
	if s, err := Postgres.Parse("/* x */ call p()"); err != nil || s.Verb != "CALL" {
		t.Errorf("the verb is %q (%v), want CALL", s.Verb, err)
	}
}
