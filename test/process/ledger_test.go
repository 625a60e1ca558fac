package process

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

const (
	accounts       = 8
	openingBalance = 1_000_000
)

// ledger is a bank's database, read without any of the code under test.
type ledger struct {
	t    *testing.T
	name string
	db   *sql.DB
	// file is the file of its agent.
	file string
	// preparedQuery gives a row for each prepared transaction.
	preparedQuery string
}

const agentFile = `name: %s
%s: %s
link_timeout: %s
sessions: 8
operations:
  post:
    sql:
      - INSERT INTO entries (transfer, account, amount) VALUES (:transfer, :account, :amount)
      - UPDATE accounts SET balance = balance + :amount WHERE id = :account
    require_rows: 1
`

func newLedger(t *testing.T, name string, kind dbtest.Kind, dsn string) *ledger {
	db, err := sql.Open(kind.Driver(), dsn)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	l, key := &ledger{t: t, name: name, db: db, preparedQuery: "XA RECOVER"}, "mysql"
	if kind == dbtest.Postgres {
		l.preparedQuery, key = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()", "postgres"
	}
	l.file = fmt.Sprintf(agentFile, name, key, dsn, linkTimeout)
	l.createTables()
	return l
}

func (l *ledger) createTables() {
	// Entries have no unique key, which would hide work that was done twice.
	l.exec("CREATE TABLE entries (transfer VARCHAR(64) NOT NULL, account INT NOT NULL, amount BIGINT NOT NULL)")
	l.exec("CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)")
	for id := range accounts {
		l.exec(fmt.Sprintf("INSERT INTO accounts VALUES (%d, %d)", id, openingBalance))
	}
}

func (l *ledger) exec(statement string) {
	_, err := l.db.ExecContext(l.t.Context(), statement)
	must(l.t, err)
}

func (l *ledger) each(query string, row func(*sql.Rows)) {
	rows, err := l.db.QueryContext(l.t.Context(), query)
	must(l.t, err)
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		row(rows)
	}
	must(l.t, rows.Err())
}

func (l *ledger) number(query string) (n int) {
	must(l.t, l.db.QueryRowContext(l.t.Context(), query).Scan(&n))
	return n
}

func (l *ledger) prepared() (count int) {
	l.each(l.preparedQuery, func(*sql.Rows) { count++ })
	return count
}

// entries gives the amounts that each transfer has posted.
func (l *ledger) entries() map[string][]int {
	posted := map[string][]int{}
	l.each("SELECT transfer, amount FROM entries", func(rows *sql.Rows) {
		var id string
		var amount int
		must(l.t, rows.Scan(&id, &amount))
		posted[id] = append(posted[id], amount)
	})
	return posted
}

// unexplained counts the accounts whose balance is not what their entries add up to.
func (l *ledger) unexplained() int {
	return l.number(fmt.Sprintf(`SELECT count(*) FROM accounts
		WHERE balance <> %d + (SELECT coalesce(sum(amount), 0) FROM entries WHERE account = accounts.id)`, openingBalance))
}
