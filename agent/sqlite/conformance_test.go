package sqlite_test

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
)

const addToCounter = "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = value + excluded.value"

func openFile(t *testing.T, path string) *sqlite.Resource {
	t.Helper()
	r, err := sqlite.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.DB().Close() })
	return r
}

func execute(t *testing.T, path, statements string) {
	t.Helper()
	if _, err := openFile(t, path).DB().ExecContext(t.Context(), statements); err != nil {
		t.Fatal(err)
	}
}

func newFile(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	execute(t, path, "CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL)")
	return path
}

func storeAt(path string) resourcetest.Store[sqlite.Tx] {
	return resourcetest.Store[sqlite.Tx]{
		New: func(t *testing.T) resource.Resource[sqlite.Tx] { return openFile(t, path) },
		Write: func(ctx context.Context, tx sqlite.Tx, counter string, amount int64) error {
			_, err := tx.ExecContext(ctx, addToCounter, counter, amount)
			return err
		},
		Read: func(ctx context.Context, tx sqlite.Tx, counter string) (value int64, err error) {
			err = tx.QueryRowContext(ctx, "SELECT coalesce(max(value), 0) FROM counters WHERE name = ?", counter).Scan(&value)
			return value, err
		},
	}
}

func TestConformance(t *testing.T) {
	t.Parallel()
	resourcetest.Run(t, func(t *testing.T) resourcetest.Store[sqlite.Tx] { return storeAt(newFile(t, "test.db")) })
}
