package mysql_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

const addToCounter = "INSERT INTO counters VALUES (?, ?) ON DUPLICATE KEY UPDATE value = value + VALUES(value)"

func connect(t testing.TB, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open("mysql", dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// execute runs statements on one connection, and closes it.
func execute(t testing.TB, dsn string, statements ...string) {
	t.Helper()
	db := connect(t, dsn)
	defer func() { _ = db.Close() }()
	for _, statement := range statements {
		if _, err := db.ExecContext(t.Context(), statement); err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
	}
}

func withCounters(t testing.TB, dsn string) string {
	t.Helper()
	execute(t, dsn, "CREATE TABLE counters (name VARCHAR(20) PRIMARY KEY, value BIGINT NOT NULL)")
	return dsn
}

func storeAt(dsn string, sessions int) resourcetest.Store[mysql.Tx] {
	return resourcetest.Store[mysql.Tx]{
		New: func(t *testing.T) resource.Resource[mysql.Tx] {
			r, err := mysql.Open(dsn, mysql.WithSessions(sessions))
			if err != nil {
				t.Fatal(err)
			}
			return r
		},
		Write: func(ctx context.Context, tx mysql.Tx, counter string, amount int64) error {
			_, err := tx.ExecContext(ctx, addToCounter, counter, amount)
			return err
		},
		Read: func(ctx context.Context, tx mysql.Tx, counter string) (value int64, err error) {
			err = tx.QueryRowContext(ctx, "SELECT COALESCE(MAX(value), 0) FROM counters WHERE name = ?", counter).Scan(&value)
			return value, err
		},
	}
}

func TestConformance(t *testing.T) {
	for _, variant := range []struct {
		name     string
		sessions int
		options  string
	}{
		{"RepeatableRead", 4, ""},
		{
			"SerializableWithOneSession",
			1,
			"?" + dbtest.MariaDBOrMySQL("tx", "transaction") +
				"_isolation=%27SERIALIZABLE%27&sql_mode=%27ANSI,NO_BACKSLASH_ESCAPES%27&interpolateParams=true",
		},
	} {
		t.Run(variant.name, func(t *testing.T) {
			t.Parallel()
			resourcetest.Run(t, func(t *testing.T) resourcetest.Store[mysql.Tx] {
				return storeAt(withCounters(t, dbtest.Database(t, dbtest.MariaDB))+variant.options, variant.sessions)
			})
		})
	}
}
