package postgres_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

const addToCounter = "INSERT INTO counters VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = counters.value + excluded.value"

func connect(t testing.TB, dsn string) *pgxpool.Pool {
	t.Helper()
	pool, err := pgxpool.New(context.Background(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return pool
}

func execute(t testing.TB, dsn, statements string) {
	t.Helper()
	pool := connect(t, dsn)
	defer pool.Close()
	if _, err := pool.Exec(t.Context(), statements); err != nil {
		t.Fatal(err)
	}
}

func withCounters(t testing.TB, dsn string) string {
	t.Helper()
	execute(t, dsn, "CREATE TABLE counters (name text PRIMARY KEY, value bigint NOT NULL)")
	return dsn
}

func storeAt(dsn string) resourcetest.Store[pgx.Tx] {
	return resourcetest.Store[pgx.Tx]{
		New: func(t *testing.T) resource.Resource[pgx.Tx] { return postgres.New(connect(t, dsn)) },
		Write: func(ctx context.Context, tx pgx.Tx, counter string, amount int64) error {
			_, err := tx.Exec(ctx, addToCounter, counter, amount)
			return err
		},
		Read: func(ctx context.Context, tx pgx.Tx, counter string) (value int64, err error) {
			err = tx.QueryRow(ctx, "SELECT coalesce((SELECT value FROM counters WHERE name = $1), 0)", counter).Scan(&value)
			return value, err
		},
	}
}

func TestConformance(t *testing.T) {
	for _, variant := range []struct {
		name    string
		kind    dbtest.Kind
		options string
	}{
		{"ReadCommitted", dbtest.Postgres, ""},
		{"Serializable", dbtest.Postgres, "&default_transaction_isolation=serializable"},
		{
			"RepeatableReadWithoutNamedStatements",
			dbtest.Postgres,
			"&default_transaction_isolation=repeatable%20read&default_query_exec_mode=exec",
		},
		{"PreparedTransactionsOffWithSimpleProtocol", dbtest.PostgresWithoutPrepare, "&default_query_exec_mode=simple_protocol"},
	} {
		t.Run(variant.name, func(t *testing.T) {
			t.Parallel()
			resourcetest.Run(t, func(t *testing.T) resourcetest.Store[pgx.Tx] {
				return storeAt(withCounters(t, dbtest.Database(t, variant.kind)) + "&pool_max_conns=4" + variant.options)
			})
		})
	}
}
