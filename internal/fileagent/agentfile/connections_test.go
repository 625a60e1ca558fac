package agentfile

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// residues has, for each database, SQL that leaves something, and a query that would show it.
var residues = map[string]map[string][2]string{
	"postgres": {
		"path":     {"SET search_path = t1, public", "SHOW search_path"},
		"function": {"SELECT enter()", "SELECT coalesce(current_setting('app.tenant', true), '') AS v"},
		"role":     {"SET ROLE pg_write_all_data", "SELECT current_user"},
		"lock": {
			"SELECT pg_advisory_lock(7)",
			"SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 7 " +
				"AND database = (SELECT oid FROM pg_database WHERE datname = current_database())",
		},
		"prepared": {"PREPARE p AS SELECT 1", "SELECT count(*) FROM pg_prepared_statements WHERE from_sql"},
		"temp":     {"CREATE TEMP TABLE accounts (id INT)", "SELECT count(*) FROM accounts"},
	},
	"mysql": {
		"setting":  {"SET foreign_key_checks = 0", "SELECT @@foreign_key_checks"},
		"variable": {"SELECT balance INTO @b FROM accounts", "SELECT @b"},
		"function": {"SELECT enter()", "SELECT @@foreign_key_checks"},
		"temp":     {"CREATE TEMPORARY TABLE accounts (id INT)", "SELECT count(*) FROM accounts"},
		"id":       {"INSERT INTO log VALUES ()", "SELECT LAST_INSERT_ID()"},
	},
	"sqlite": {
		"pragma": {"PRAGMA ignore_check_constraints = ON", "SELECT * FROM pragma_ignore_check_constraints"},
		"temp":   {"CREATE TEMP TABLE accounts (id INT)", "SELECT count(*) FROM accounts"},
		"id":     {"INSERT INTO log DEFAULT VALUES", "SELECT last_insert_rowid()"},
	},
}

func leaveAndLook(t *testing.T, f *fixture, skipped ...string) {
	f.exec("CREATE TABLE log (id "+f.serial()+")",
		f.pick("CREATE FUNCTION enter() RETURNS text LANGUAGE sql AS $$SELECT set_config('app.tenant', 't1', false)$$",
			"CREATE FUNCTION enter() RETURNS INT BEGIN SET foreign_key_checks = 0; RETURN 1; END", "SELECT 1"))
	f.settings, f.address = "sessions: 1\n", f.address+f.pick("", dbtest.TemporaryTablesInXA(), "")
	operations := "\n  whose: {sql: " + f.pick("SELECT pg_backend_pid()", "SELECT CONNECTION_ID()", "SELECT 1") + "}"
	for name, sql := range residues[f.resource] {
		operations += fmt.Sprintf("\n  leave_%s: {sql: [INSERT INTO log VALUES (%s), %q]}\n  look_%[1]s: {sql: %[4]q}",
			name, f.pick("DEFAULT", "NULL", "NULL"), sql[0], sql[1])
	}
	f.serve(operations)
	result := func(op string) string {
		got, err := f.run(op, "")
		if err != nil {
			t.Fatal(err)
		}
		return string(got.Branches[0].Results[0])
	}
	for name := range residues[f.resource] {
		if slices.Contains(skipped, name) {
			continue
		}
		clean := result("look_" + name)
		if f.resource != "sqlite" {
			// The refusal comes when the branch is prepared, or has failed to be.
			_, _ = f.submit(protocol.Transaction{
				Branches: []protocol.Branch{call("leave_"+name, ""), protocol.Call("other", "vote", false)},
				Options:  protocol.Options{LastAgent: "other"},
			})
			f.returns("look_"+name, "", clean)
		}
		if _, err := f.run("leave_"+name, ""); err != nil {
			t.Error(err)
		}
		f.returns("look_"+name, "", clean)
	}
	if len(skipped) == 0 {
		f.returns("whose", "", result("whose"))
	}
}

func TestNothingThatATransactionLeavesOnItsConnectionReachesTheNext(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) { leaveAndLook(t, f) })
}

func TestNothingIsLeftOnAPoolersConnection(t *testing.T) {
	f := newFixture(t, "postgres")
	f.address = dbtest.Private(t, dbtest.Postgres).PooledDatabase(t)
	_ = f.db.Close()
	f.db = banktest.NewStoreAt(t, banktest.Postgres, f.address+"&default_query_exec_mode=exec").DB
	leaveAndLook(t, f, "prepared")
}

func TestAnAgentWhoseTablesCameFromItsSchemaNeedsNoRightToCreate(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, f *fixture) {
		schema, err := mustParse(t, "name: db\n"+f.resource+": "+f.address+"\noperations:"+debit, variables{}).Schema()
		if err != nil {
			t.Fatal(err)
		}
		for range 2 {
			f.exec(strings.Split(strings.TrimSuffix(schema, ";\n"), ";\n")...)
		}
		user := "clerk" + strings.ToLower(rand.Text())
		switch f.resource {
		case "postgres":
			f.exec("CREATE ROLE "+user+" LOGIN", "REVOKE CREATE ON SCHEMA public FROM PUBLIC",
				"REVOKE TEMP ON DATABASE "+f.column("SELECT current_database()")+" FROM PUBLIC",
				"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO "+user)
		case "mysql":
			f.exec("CREATE USER "+user+"@'127.0.0.1'", "GRANT SELECT, INSERT, UPDATE, DELETE ON * TO "+user+"@'127.0.0.1'",
				dbtest.GrantRecovery(user+"@'127.0.0.1'"))
		}
		f.address = strings.NewReplacer("postgres@", user+"@", "root@", user+"@").Replace(f.address)
		f.serve(compensable)
		f.undone("debit", `{"account":1,"amount":30}`, false)
		f.returns("debit", `{"account":1,"amount":1}`, "null")
		f.expect(balance, "99")
	})
}
