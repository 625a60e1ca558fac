package dbcheck

import (
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestStandbysThatAreAwayOrNotWaitedForAreFound(t *testing.T) {
	t.Parallel()
	server, env := dbtest.Private(t, dbtest.Postgres), testenv.New(t)
	_, err := server.AddStandby(banktest.Context(t))
	banktest.Succeeds(t, err)
	b := newBank(t, "postgres", server.Database(t))
	finds := func(level doctor.Level, text string) {
		t.Helper()
		env.Eventually("the check says "+text, func() bool { return doctortest.Find(b.check(debit), "standby", level, text) == nil })
	}
	finds(doctor.OK, "commits wait for")
	b.exec("ALTER SYSTEM SET synchronous_standby_names = ''", "SELECT pg_reload_conf()")
	finds(doctor.Warn, "a failover to one can lose")
	server.Standby().Kill()
	b.exec("ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
	finds(doctor.Fail, "no standby is connected")
}

func TestPostgreSQLWritesThatNoPrepareCoversAreFoundThroughAPooler(t *testing.T) {
	t.Parallel()
	b := newBank(t, "postgres", dbtest.Private(t, dbtest.Postgres).PooledDatabase(t))
	b.exec("CREATE EXTENSION postgres_fdw", "CREATE SERVER other FOREIGN DATA WRAPPER postgres_fdw",
		"CREATE FOREIGN TABLE remote (v int) SERVER other", "CREATE UNLOGGED TABLE cache (v int)")
	report := b.check(debit + `  post: {sql: "WITH i AS (INSERT INTO remote VALUES (:v) RETURNING v) SELECT v FROM i"}
  keep: {sql: "INSERT INTO cache VALUES (:v)"}
  ring: {sql: "SELECT pg_notify('ch', :v)"}`)
	want(t, report, "sql", doctor.Fail, "operations.post", "remote is a foreign table")
	want(t, report, "sql", doctor.Warn, "operations.keep", "ALTER TABLE cache SET LOGGED")
	want(t, report, "sql", doctor.Warn, "operations.ring", "cannot prepare a notification")
	for range 3 {
		report := b.check(debit)
		want(t, report, "sql", doctor.OK)
		want(t, report, "markers", doctor.OK)
	}
}

func TestMySQLSetUpsThatAnAgentRefusesAreFound(t *testing.T) {
	t.Parallel()
	dbtest.NotOnMySQL(t, "it cannot give another version than its own")
	server := dbtest.Private(t, dbtest.MariaDB, slices.Concat(dbtest.BinaryLog, []string{"--version=8.0.29"})...)
	b := newBank(t, "mysql", server.Database(t))
	b.exec("ALTER TABLE accounts ENGINE = MyISAM")
	report := b.check(debit)
	want(t, report, "sql", doctor.Fail, "operations.debit.cancel", "ALTER TABLE accounts ENGINE = InnoDB")
	want(t, report, "prepare", doctor.Warn, "8.0.30")
	b.exec("SET GLOBAL binlog_format = 'STATEMENT'", "SET GLOBAL read_only = 1")
	report = b.check(debit)
	want(t, report, "binary_log", doctor.Fail, "binlog_format = 'ROW'")
	want(t, report, "database", doctor.Fail, "read-only")
}

func TestSQLThatMayNotMeanWhatItSaysIsFound(t *testing.T) {
	t.Parallel()
	b := newBank(t, "postgres", dbtest.Database(t, dbtest.Postgres))
	b.exec("CREATE PROCEDURE pay() LANGUAGE sql AS 'UPDATE accounts SET balance = 0'")
	report := b.check(debit + `  pay: {sql: CALL pay(), require_rows: 1}
  move: {sql: "UPDATE accounts SET id = id + 1 WHERE id = :id RETURNING id", compensate: "DELETE FROM accounts WHERE id = :id"}`)
	want(t, report, "sql", doctor.Warn, "operations.pay", "RAISE")
	want(t, report, "sql", doctor.Warn, "operations.move", "the follow-ups get the argument")

	b = newBank(t, "mysql", dbtest.Database(t, dbtest.MariaDB))
	b.exec("CREATE PROCEDURE pay() BEGIN UPDATE accounts SET balance = 0; DELETE FROM accounts; END")
	want(t, b.check(debit+"  pay: {sql: CALL pay(), require_rows: 1}"), "sql", doctor.Fail, "operations.pay", "SIGNAL")
}
