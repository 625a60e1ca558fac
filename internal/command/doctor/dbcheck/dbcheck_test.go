package dbcheck

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

var want = doctortest.Want

const debit = `operations:
  debit:
    sql: UPDATE accounts SET balance = balance - :amount WHERE :amount IS NOT NULL
    cancel: UPDATE accounts SET balance = balance + :amount
`

// bank is a database with one account, and the means to check agent files against it.
type bank struct {
	t        *testing.T
	key, dsn string
	db       *sql.DB
}

func newBank(t *testing.T, key, dsn string) *bank {
	db, err := sql.Open(map[string]string{"postgres": "pgx", "mysql": "mysql", "sqlite": "sqlite"}[key], dsn)
	banktest.Succeeds(t, err)
	t.Cleanup(func() { _ = db.Close() })
	b := &bank{t: t, key: key, dsn: dsn, db: db}
	b.exec("CREATE TABLE accounts (balance BIGINT)", "INSERT INTO accounts VALUES (100)")
	return b
}

func onEachDatabase(t *testing.T, test func(t *testing.T, b *bank)) {
	t.Run("postgres", func(t *testing.T) { test(t, newBank(t, "postgres", dbtest.Database(t, dbtest.Postgres))) })
	t.Run("mysql", func(t *testing.T) { test(t, newBank(t, "mysql", dbtest.Database(t, dbtest.MariaDB))) })
	t.Run("sqlite", func(t *testing.T) { test(t, newBank(t, "sqlite", filepath.Join(t.TempDir(), "bank.db"))) })
}

func (b *bank) exec(statements ...string) {
	b.t.Helper()
	for _, statement := range statements {
		_, err := b.db.ExecContext(b.t.Context(), statement)
		banktest.Succeeds(b.t, err)
	}
}

func (b *bank) file(rest string) *agentfile.File {
	b.t.Helper()
	file, err := agentfile.Parse(strings.NewReader(fmt.Sprintf("name: a\n%s: %q\n%s", b.key, b.dsn, rest)), os.LookupEnv)
	banktest.Succeeds(b.t, err)
	return file
}

func (b *bank) checkWith(rest string, limits Limits) *doctor.Report {
	report := &doctor.Report{}
	Run(b.t.Context(), report, b.file(rest), limits)
	return report
}

func (b *bank) check(rest string) *doctor.Report {
	return b.checkWith(rest, Limits{Timeout: time.Minute})
}

func (b *bank) makeTables() {
	a, release, err := b.file(debit).OpenOffline(b.t.Context())
	banktest.Succeeds(b.t, err)
	defer release()
	_, err = a.InDoubt(b.t.Context())
	banktest.Succeeds(b.t, err)
}

// as gives the bank under another DSN.
func (b bank) as(old, replacement string) *bank {
	b.dsn = strings.Replace(b.dsn, old, replacement, 1)
	return &b
}

func TestACheckRunsNoSQLAndMakesNoTable(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *bank) {
		report := b.check(debit + "  wipe: {sql: [DELETE FROM accounts, DROP TABLE accounts, CREATE TABLE more (a INT)]}")
		want(t, report, "database", doctor.OK)
		want(t, report, "sql", doctor.OK, "5 statements")
		want(t, report, "markers", doctor.OK, "first start")
		var balance int
		banktest.Succeeds(t, b.db.QueryRowContext(t.Context(), "SELECT balance FROM accounts").Scan(&balance))
		banktest.Equal(t, "the balance", balance, 100)
		for _, table := range []string{"more", "syncpoint_markers"} {
			if _, err := b.db.ExecContext(t.Context(), "DELETE FROM "+table); err == nil {
				t.Errorf("%s was made", table)
			}
		}
	})
}

func TestSQLThatTheDatabaseRejectsIsFoundWithItsPlace(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *bank) {
		report := b.check(`operations:
  typo: {sql: [SELECT 1, UPDTE accounts SET balance = 0], compensate: DELETE FROM acounts}
  column: {sql: "SELECT 1", cancel: "UPDATE accounts SET overdraft = :amount"}
  scratch: {sql: [CREATE TEMPORARY TABLE scratch (a INT), DELETE FROM scratch]}`)
		want(t, report, "sql", doctor.Fail, "operations.typo.sql, statement 2", "syntax")
		want(t, report, "sql", doctor.Fail, "operations.typo.compensate", "acounts")
		want(t, report, "sql", doctor.Fail, "operations.column.cancel", "overdraft")
		want(t, report, "sql", doctor.Warn, "operations.scratch.sql, statement 2")
	})
}

func TestABranchThatHasWaitedLongIsFound(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *bank) {
		rest := debit
		if b.key != "sqlite" {
			rest, _, _ = strings.Cut(debit, "    cancel:")
		}
		env := testenv.New(t)
		file := b.file(rest + "drain_timeout: 1ms")
		a, release, err := file.Open(t.Context(), env.Conn())
		banktest.Succeeds(t, err)
		stopped := make(chan error, 1)
		go func() { stopped <- a.Run(t.Context()) }()
		t.Cleanup(func() { banktest.Succeeds(t, <-stopped); release() })
		env.Eventually("the agent is ready", func() bool { return a.Ready() == nil })
		ctx, manager := banktest.Context(t), env.Client().Manager()
		talk, err := manager.Start(ctx, "xid", protocol.Options{})
		banktest.Succeeds(t, err)
		_, callErr := talk.Call(ctx, protocol.Call("a", "debit", map[string]int{"amount": 1}))
		endErr := manager.End(ctx, talk)
		_, err = manager.Prepare(ctx, "xid")
		banktest.Succeeds(t, errors.Join(callErr, endErr, err))
		result, err := env.Client().Lookup(ctx, "xid")
		banktest.Succeeds(t, err)

		report := b.check(rest)
		want(t, report, "markers", doctor.OK, "are there")
		want(t, report, "in_doubt", doctor.Fail, result.Attempt, "agent force")
		want(t, b.checkWith(rest, Limits{Timeout: time.Minute, OlderThan: time.Hour}), "in_doubt", doctor.OK)
	})
}

func TestADatabaseThatCannotBeUsedIsFoundWithoutShowingThePassword(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *bank) {
		b = b.as("postgres@", "nobody:hunter2@").as("root@", "nobody:hunter2@").as("bank.db", "missing.db")
		report := b.check(debit)
		want(t, report, "database", doctor.Fail)
		if _, err := os.Stat(b.dsn); err == nil || len(report.Findings) != 1 || strings.Contains(fmt.Sprint(report), "hunter2") {
			t.Errorf("got %+v", report)
		}
	})
}

func TestPostgreSQLsSettingsAreFound(t *testing.T) {
	b := newBank(t, "postgres", dbtest.Database(t, dbtest.Postgres))
	b.exec("BEGIN; PREPARE TRANSACTION 'of another manager'")
	report := b.check(debit + "sessions: 501")
	b.exec("ROLLBACK PREPARED 'of another manager'")
	want(t, report, "durability", doctor.Fail, "fsync is off")
	want(t, report, "prepare", doctor.Warn, "is 500, below the agent's 501 sessions")
	want(t, report, "prepare", doctor.Warn, "'of another manager'")
	want(t, b.check(debit), "prepare", doctor.OK)

	server, err := dbtest.Start(t.Context(), dbtest.Config{Kind: dbtest.PostgresWithoutPrepare, Fsync: true})
	banktest.Succeeds(t, err)
	t.Cleanup(func() { _ = server.Stop() })
	report = newBank(t, "postgres", server.Database(t)).check(debit)
	want(t, report, "durability", doctor.OK)
	want(t, report, "prepare", doctor.Warn, "is 0", "last agent")
}

func TestMariaDBsFlushSettingIsFound(t *testing.T) {
	b := newBank(t, "mysql", dbtest.Database(t, dbtest.MariaDB))
	want(t, b.check(debit), "durability", doctor.Fail, "innodb_flush_log_at_trx_commit is 2")
	b.exec("SET GLOBAL innodb_flush_log_at_trx_commit = 1")
	defer b.exec("SET GLOBAL innodb_flush_log_at_trx_commit = 2")
	want(t, b.check(debit), "durability", doctor.OK)
}

// followMend runs the statements with which a finding says to mend it.
func (b *bank) followMend(report *doctor.Report) {
	b.t.Helper()
	for _, f := range report.Findings {
		if f.Check == "markers" {
			statements, _, _ := strings.Cut(f.Mend, " (")
			b.exec(strings.Split(statements, "; ")...)
		}
	}
}

func TestMissingRightsOnPostgreSQLAreFoundAndTheMendWorks(t *testing.T) {
	b := newBank(t, "postgres", dbtest.Database(t, dbtest.Postgres))
	user := fmt.Sprint("clerk", time.Now().UnixNano())
	b.exec("CREATE ROLE "+user+" LOGIN", "REVOKE CREATE ON SCHEMA public FROM PUBLIC")
	clerk := b.as("postgres@", user+"@")
	want(t, clerk.check(debit), "markers", doctor.Fail, "CREATE ON SCHEMA public TO "+user)
	b.makeTables()
	b.exec("GRANT SELECT, INSERT ON syncpoint_markers TO " + user)
	report := clerk.check(debit)
	want(t, report, "markers", doctor.Fail, "GRANT UPDATE, DELETE ON syncpoint_markers TO "+user)
	b.followMend(report)
	want(t, clerk.check(debit), "in_doubt", doctor.OK)
}

func TestMissingRightsOnMariaDBAreFoundAndTheMendWorks(t *testing.T) {
	b := newBank(t, "mysql", dbtest.Database(t, dbtest.MariaDB))
	user := fmt.Sprint("clerk", time.Now().UnixNano())
	b.exec("CREATE USER "+user+"@'127.0.0.1'", "GRANT SELECT, INSERT, UPDATE, DELETE ON * TO "+user+"@'127.0.0.1'")
	clerk := b.as("root@", user+"@")
	want(t, clerk.check(debit), "markers", doctor.Fail, "GRANT CREATE ON syncpoint_markers")
	b.makeTables()
	b.exec("REVOKE UPDATE, DELETE ON * FROM " + user + "@'127.0.0.1'")
	report := clerk.check(debit)
	want(t, report, "markers", doctor.Fail, "GRANT UPDATE, DELETE ON syncpoint_markers")
	want(t, report, "sql", doctor.Fail, "denied")
	b.followMend(report)
	if dbtest.IsMySQL() {
		want(t, clerk.check(debit), "in_doubt", doctor.Fail, "GRANT XA_RECOVER_ADMIN")
		b.exec(dbtest.GrantRecovery(user + "@'127.0.0.1'"))
	}
	want(t, clerk.check(debit), "in_doubt", doctor.OK)
}

func TestALockedTableLeavesItsSQLUncheckedAndNotWrong(t *testing.T) {
	b := newBank(t, "postgres", dbtest.Database(t, dbtest.Postgres))
	tx, err := b.db.BeginTx(t.Context(), nil)
	banktest.Succeeds(t, err)
	defer func() { _ = tx.Rollback() }()
	_, err = tx.ExecContext(t.Context(), "LOCK accounts")
	banktest.Succeeds(t, err)
	want(t, b.checkWith("operations: {all: {sql: SELECT * FROM accounts}}", Limits{Timeout: 3 * time.Second}),
		"sql", doctor.Warn, "was not checked")
}
