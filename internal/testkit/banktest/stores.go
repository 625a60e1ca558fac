package banktest

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib" // The driver for reading from outside.

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// Kind is a kind of resource.
type Kind string

// The kinds. OnePhase is memory that cannot prepare.
const (
	Memory                 Kind = "memory"
	OnePhase               Kind = "one-phase memory"
	SQLite                 Kind = "SQLite"
	Postgres                    = Kind(dbtest.Postgres)
	PostgresWithoutPrepare      = Kind(dbtest.PostgresWithoutPrepare)
	MariaDB                     = Kind(dbtest.MariaDB)
	PostgresSQL            Kind = "PostgreSQL through its database-sql driver"
)

// Store is a bank's data, before an agent serves it. Make it before the testenv.Env, so that
// it is cleaned up after the agent has stopped.
type Store struct {
	// DB reaches a database from outside. It is nil for memory.
	DB *sql.DB
	// Serve starts the agent.
	Serve func(env *testenv.Env, name string, config agent.Config) *Bank
}

// New starts a bank in memory.
func New(t testing.TB, env *testenv.Env, name string) *Bank {
	t.Helper()
	return NewStore(t, Memory).Serve(env, name, agent.Config{})
}

// NewStore makes the accounts in a fresh store.
func NewStore(t testing.TB, kind Kind) Store {
	t.Helper()
	switch kind {
	case Memory:
		return memoryStore(t, memory.New)
	case OnePhase:
		return memoryStore(t, memory.NewOnePhase)
	case SQLite:
		return NewStoreAt(t, kind, filepath.Join(t.TempDir(), "bank.db"))
	case PostgresSQL:
		return NewStoreAt(t, kind, dbtest.Database(t, dbtest.Postgres))
	}
	return NewStoreAt(t, kind, dbtest.Database(t, dbtest.Kind(kind)))
}

func memoryStore(t testing.TB, open func(*memory.Store) *memory.Resource) Store {
	data := memory.NewStore()
	for account := 1; account <= Accounts; account++ {
		data.Set(strconv.Itoa(account), Opening)
	}
	return Store{Serve: func(env *testenv.Env, name string, config agent.Config) *Bank {
		b := &Bank{Name: name, Held: data.Held, Balance: func(account int) int64 { return data.Get(strconv.Itoa(account)) }}
		return start(t, env, b, config, store[*memory.Tx]{
			open: func() resource.Resource[*memory.Tx] { return open(data) },
			add: func(ctx context.Context, tx *memory.Tx, account int, amount int64) (int64, error) {
				return tx.Add(ctx, strconv.Itoa(account), amount)
			},
			read: func(_ context.Context, tx *memory.Tx, account int) (int64, error) {
				return tx.Get(strconv.Itoa(account)), nil
			},
		})
	}}
}

func must[T any](t testing.TB) func(T, error) T {
	return func(value T, err error) T {
		if err != nil {
			t.Helper()
			t.Fatal(err)
		}
		return value
	}
}

// NewStoreAt makes the accounts in the database that the DSN or path names, unless it has them.
func NewStoreAt(t testing.TB, kind Kind, dsn string) Store {
	t.Helper()
	var db *sql.DB
	switch kind {
	case SQLite:
		db = must[*sqlite.Resource](t)(sqlite.Open(dsn)).DB()
	case PostgresSQL:
		db = must[*sql.DB](t)(sql.Open(dbtest.Postgres.Driver(), dsn))
	default:
		db = must[*sql.DB](t)(sql.Open(dbtest.Kind(kind).Driver(), dsn))
	}
	t.Cleanup(func() { _ = db.Close() })
	exec := must[sql.Result](t)
	exec(db.ExecContext(t.Context(), "CREATE TABLE IF NOT EXISTS accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)"))
	var made int
	Succeeds(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM accounts").Scan(&made))
	for account := made + 1; account <= Accounts; account++ {
		exec(db.ExecContext(t.Context(), fmt.Sprintf("INSERT INTO accounts VALUES (%d, %d)", account, Opening)))
	}
	return Store{DB: db, Serve: func(env *testenv.Env, name string, config agent.Config) *Bank {
		b := &Bank{Name: name}
		b.Balance = func(account int) (balance int64) {
			// A pooled connection may have died with its server.
			b.env.Eventually("the balance can be read", func() bool {
				query := fmt.Sprintf("SELECT balance FROM accounts WHERE id = %d", account)
				return db.QueryRowContext(t.Context(), query).Scan(&balance) == nil
			})
			return balance
		}
		b.Held = func() int {
			doubts, err := b.Offline().InDoubt(t.Context())
			if err != nil {
				return -1
			}
			return len(doubts)
		}
		switch kind {
		case SQLite:
			return start(t, env, b, config, sqlStore("?", "?", func() resource.Resource[sqlite.Tx] {
				opened := must[*sqlite.Resource](t)(sqlite.Open(dsn))
				_ = opened.DB().Close()
				return opened
			}))
		case MariaDB:
			return start(t, env, b, config, sqlStore("?", "?", func() resource.Resource[mysql.Tx] {
				return must[*mysql.Resource](t)(mysql.Open(dsn))
			}))
		case PostgresSQL:
			return start(t, env, b, config, sqlStore("$1", "$2", func() resource.Resource[postgres.SQLTx] { return postgres.NewSQL(db) }))
		}
		return start(t, env, b, config, postgresStore(t, dsn))
	}}
}

// sqlStore takes the placeholders for a first and a second argument.
func sqlStore(first, second string, open func() resource.Resource[sqlite.Tx]) store[sqlite.Tx] {
	read := func(ctx context.Context, tx sqlite.Tx, account int) (balance int64, err error) {
		err = tx.QueryRowContext(ctx, "SELECT balance FROM accounts WHERE id = "+first, account).Scan(&balance)
		return balance, err
	}
	return store[sqlite.Tx]{open: open, read: read, add: func(ctx context.Context, tx sqlite.Tx, account int, amount int64) (int64, error) {
		update := "UPDATE accounts SET balance = balance + " + first + " WHERE id = " + second
		if _, err := tx.ExecContext(ctx, update, amount, account); err != nil {
			return 0, err
		}
		return read(ctx, tx, account)
	}}
}

// Pool opens a pool that is closed when the test's context ends, once its users let go.
func Pool(t testing.TB, dsn string) *pgxpool.Pool {
	t.Helper()
	config := must[*pgxpool.Config](t)(pgxpool.ParseConfig(dsn))
	config.MaxConns = 8
	pool := must[*pgxpool.Pool](t)(pgxpool.NewWithConfig(t.Context(), config))
	context.AfterFunc(t.Context(), pool.Close)
	return pool
}

func postgresStore(t testing.TB, dsn string) store[pgx.Tx] {
	pool := Pool(t, dsn)
	return store[pgx.Tx]{
		open: func() resource.Resource[pgx.Tx] { return postgres.New(pool) },
		add: func(ctx context.Context, tx pgx.Tx, account int, amount int64) (balance int64, err error) {
			const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2 RETURNING balance"
			err = tx.QueryRow(ctx, update, amount, account).Scan(&balance)
			return balance, err
		},
		read: func(ctx context.Context, tx pgx.Tx, account int) (balance int64, err error) {
			err = tx.QueryRow(ctx, "SELECT balance FROM accounts WHERE id = $1", account).Scan(&balance)
			return balance, err
		},
	}
}
