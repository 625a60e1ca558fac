// Package sqltest tests postgres.NewSQL on one driver. Package postgres runs it on pgx, and the
// module test/external on lib/pq, which Syncpoint does not depend on.
package sqltest

import (
	"context"
	"database/sql"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

// Driver is a driver of database/sql.
type Driver struct {
	Name string
	// Pooled is what a DSN needs behind a pooler.
	Pooled string
}

type (
	handle  = rt.Handle[postgres.SQLTx]
	session = resource.Session[postgres.SQLTx]
)

var done = rt.Marker(resource.StateCommitted)

// endings are the two ways in which a session can try to keep its work.
var endings = []func(session, context.Context, resource.Marker) error{session.Prepare, session.Commit}

// Run runs the tests as subtests of t.
func Run(t *testing.T, d Driver) {
	for name, test := range map[string]func(*testing.T){
		"Conformance":                              d.conforms,
		"OperationCannotEndItsTransaction":         d.cannotEnd,
		"SwallowedErrorAbortsWithItsCause":         d.swallowedError,
		"DeferredConstraintAborts":                 d.deferredConstraint,
		"WhatAnOperationLeavesOpenIsClosed":        d.leftOpen,
		"ChangedIsExact":                           d.changedIsExact,
		"PoolKeepsItsSettingsAndGetsNoOthers":      d.leavesNothing,
		"BeginThatIsCutShortFreesItsConnection":    d.beginCutShort,
		"BrokenConnectionIsGivenUp":                d.brokenConnection,
		"PoolerPassesOnNothing":                    d.behindPooler,
		"FinishingPassesAPoolThatWaitsForItsLocks": d.exhaustedPool,
		"CommitThatTheStandbyLacksIsNotReported":   d.standbyAway,
		"RoleThatCannotSeeTheStandbysIsRefused":    d.blindRole,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

func (d Driver) connect(t *testing.T, dsn string, limit int) *sql.DB {
	t.Helper()
	db, err := sql.Open(d.Name, dsn)
	rt.Want(t, "Open", err, nil)
	db.SetMaxOpenConns(limit)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// withCounters connects to a new database.
func (d Driver) withCounters(t *testing.T, dsn string, limit int) *sql.DB {
	t.Helper()
	db := d.connect(t, dsn, limit)
	execute(t, db, "CREATE TABLE counters (name text PRIMARY KEY, value bigint NOT NULL)")
	return db
}

func (d Driver) open(t *testing.T, limit int) (*handle, *sql.DB) {
	t.Helper()
	db := d.withCounters(t, dbtest.Database(t, dbtest.Postgres), limit)
	return rt.Open(t, Store(db), rt.Owner()), db
}

func execute(t *testing.T, on postgres.SQLTx, statement string) {
	t.Helper()
	_, err := on.ExecContext(t.Context(), statement)
	rt.Want(t, statement, err, nil)
}

func text(t *testing.T, on postgres.SQLTx, query string) (value string) {
	t.Helper()
	rt.Want(t, query, on.QueryRowContext(t.Context(), query).Scan(&value), nil)
	return value
}

// Store is the store in a database that has the table counters.
func Store(db *sql.DB) rt.Store[postgres.SQLTx] {
	return rt.Store[postgres.SQLTx]{
		New: func(*testing.T) resource.Resource[postgres.SQLTx] { return postgres.NewSQL(db) },
		Write: func(ctx context.Context, tx postgres.SQLTx, counter string, amount int64) error {
			const upsert = "INSERT INTO counters VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = counters.value + excluded.value"
			_, err := tx.ExecContext(ctx, upsert, counter, amount)
			return err
		},
		Read: func(ctx context.Context, tx postgres.SQLTx, counter string) (value int64, err error) {
			err = tx.QueryRowContext(ctx, "SELECT coalesce((SELECT value FROM counters WHERE name = $1), 0)", counter).Scan(&value)
			return value, err
		},
	}
}

func (d Driver) conforms(t *testing.T) {
	for name, variant := range map[string]struct {
		kind    dbtest.Kind
		options string
		limit   int
	}{
		"ReadCommitted":                          {dbtest.Postgres, "", 4},
		"Serializable":                           {dbtest.Postgres, "&default_transaction_isolation=serializable" + d.Pooled, 4},
		"PreparedTransactionsOffOnOneConnection": {dbtest.PostgresWithoutPrepare, "", 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rt.Run(t, func(t *testing.T) rt.Store[postgres.SQLTx] {
				dsn := dbtest.Database(t, variant.kind) + variant.options
				store := Store(d.withCounters(t, dsn, 1))
				store.New = func(t *testing.T) resource.Resource[postgres.SQLTx] {
					return postgres.NewSQL(d.connect(t, dsn, variant.limit))
				}
				return store
			})
		})
	}
}
