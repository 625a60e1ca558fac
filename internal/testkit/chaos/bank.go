package chaos

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

const (
	accounts       = 5000
	openingBalance = 1_000_000
)

var bankNames = [2]string{"bank-a", "bank-b"}

// bank is one database, as the audit reads it: without Syncpoint.
type bank struct {
	name   string
	kind   dbtest.Kind
	server *dbtest.Server
	dsn    string
	db     *sql.DB
}

func openBank(ctx context.Context, name string, kind dbtest.Kind, server *dbtest.Server) (*bank, error) {
	dsn, err := server.NewDatabase(ctx)
	if err != nil {
		return nil, err
	}
	db, err := sql.Open(kind.Driver(), dsn)
	if err != nil {
		return nil, err
	}
	// An idle connection would not outlive the next kill.
	db.SetMaxIdleConns(0)
	rows := make([]string, accounts)
	for i := range rows {
		rows[i] = fmt.Sprintf("(%d, %d)", i, openingBalance)
	}
	for _, statement := range []string{
		"CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)",
		// It has no key, so that work that is done twice shows.
		"CREATE TABLE ledger (transfer VARCHAR(40) NOT NULL, account INT NOT NULL, amount BIGINT NOT NULL, reversal BOOLEAN NOT NULL)",
		"INSERT INTO accounts VALUES " + strings.Join(rows, ", "),
	} {
		if _, err := db.ExecContext(ctx, statement); err != nil {
			return nil, errors.Join(fmt.Errorf("set up %s: %w", name, err), db.Close())
		}
	}
	return &bank{name: name, kind: kind, server: server, dsn: dsn, db: db}, nil
}

var loopbackAddress = regexp.MustCompile(`127\.0\.0\.1:\d+`)

func (b *bank) address() string { return loopbackAddress.FindString(b.dsn) }

// agentFile is for a replica that finds the database at the address. The ledger comes first, so
// that a refusal has something to undo.
func (b *bank) agentFile(address string) string {
	key := "postgres"
	if b.kind == dbtest.MariaDB {
		key = "mysql"
	}
	return fmt.Sprintf(`name: %s
%s: %q
operations:
  post:
    sql:
      - INSERT INTO ledger VALUES (:transfer, :account, :amount, false)
      - UPDATE accounts SET balance = balance + :amount WHERE id = :account
    require_rows: 1
    batch: true
    compensate:
      - INSERT INTO ledger VALUES (:transfer, :account, :amount, true)
      - UPDATE accounts SET balance = balance - :amount WHERE id = :account
`, b.name, key, strings.Replace(b.dsn, b.address(), address, 1))
}

// entry is a row of a ledger. A reversal has the amount that it takes back.
type entry struct {
	account, amount int
	reversal        bool
}

// books is all that a bank holds.
type books struct {
	entries  map[string][]entry
	balances map[int]int
	prepared []string
}

func (b *bank) read(ctx context.Context) (books, error) {
	found := books{entries: map[string][]entry{}, balances: map[int]int{}}
	var (
		id               string
		e                entry
		account, balance int
	)
	ledgerErr := b.each(ctx, "SELECT transfer, account, amount, reversal FROM ledger", []any{&id, &e.account, &e.amount, &e.reversal},
		func() { found.entries[id] = append(found.entries[id], e) })
	accountsErr := b.each(ctx, "SELECT id, balance FROM accounts", []any{&account, &balance}, func() { found.balances[account] = balance })
	prepared, err := b.prepared(ctx)
	found.prepared = prepared
	return found, errors.Join(ledgerErr, accountsErr, err)
}

// prepared names the prepared transactions.
func (b *bank) prepared(ctx context.Context) (names []string, err error) {
	var name string
	add := func() { names = append(names, name) }
	if b.kind != dbtest.MariaDB {
		err = b.each(ctx, "SELECT gid FROM pg_prepared_xacts", []any{&name}, add)
		return names, err
	}
	if err = b.each(ctx, "XA RECOVER", []any{new(int), new(int), new(int), &name}, add); err != nil || len(names) > 0 {
		return names, err
	}
	// InnoDB still has a branch that the rest of the server has lost sight of.
	const detached = "SELECT trx_id FROM information_schema.innodb_trx WHERE trx_mysql_thread_id = 0 AND trx_rows_modified > 0"
	err = b.each(ctx, detached, []any{&name},
		func() { names = append(names, hiddenBranch+name) })
	return names, err
}

const hiddenBranch = "hidden from XA RECOVER: InnoDB transaction "

func (b *bank) each(ctx context.Context, query string, into []any, scanned func()) error {
	rows, err := b.db.QueryContext(ctx, query)
	if err != nil {
		return fmt.Errorf("read %s: %w", b.name, err)
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		if err := rows.Scan(into...); err != nil {
			return fmt.Errorf("read %s: %w", b.name, err)
		}
		scanned()
	}
	return rows.Err()
}
