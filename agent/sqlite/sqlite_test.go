package sqlite_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
)

var done = rt.Marker(resource.StateCommitted)

func open(t *testing.T) (h *rt.Handle[sqlite.Tx], path string) {
	t.Helper()
	path = newFile(t, "test.db")
	return rt.Open(t, storeAt(path), rt.Owner()), path
}

func TestNothingCommitsAfterTheTransactionHasEndedEarly(t *testing.T) {
	h, _ := open(t)
	const endless = "INSERT INTO counters WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i, i FROM n"
	for _, statement := range []string{
		"INSERT OR ROLLBACK INTO counters VALUES ('a', 1)", endless, "COMMIT", "ROLLBACK", "ROLLBACK; BEGIN",
	} {
		session := h.Start(rt.Claim(1), "a")
		wait := time.Minute
		if statement == endless {
			wait = 200 * time.Millisecond
		}
		ctx, cancel := context.WithTimeout(t.Context(), wait)
		_, _ = session.Tx().ExecContext(ctx, statement)
		cancel()
		_, _ = session.Tx().ExecContext(t.Context(), addToCounter, "afterwards", 1)

		_, err := session.Changed(t.Context())
		rt.Want(t, "Changed after "+statement, err, resource.ErrAborted)
		rt.Want(t, "Commit after "+statement, session.Commit(t.Context(), done), resource.ErrAborted)
		h.WantNoMarker(rt.Key(1))
		h.WantCounter("a", 0)
		h.WantCounter("afterwards", 0)
	}
}

func TestOperationThatCallsRollbackIsRefused(t *testing.T) {
	h, _ := open(t)
	session := h.Start(rt.Claim(1), "a")
	tx, ok := session.Tx().(driver.Tx)
	if !ok {
		t.Fatal("GORM would not know it for a transaction")
	}
	rt.Want(t, "Rollback", tx.Rollback(), resource.ErrAborted)
	_, err := session.Changed(t.Context())
	rt.Want(t, "Changed", err, resource.ErrAborted)
	rt.Want(t, "Commit", session.Commit(t.Context(), done), resource.ErrAborted)
	h.WantCounter("a", 0)
}

func TestFailedStatementsSavepointsAndOpenRowsDoNoHarm(t *testing.T) {
	h, _ := open(t)
	ctx, session := t.Context(), h.Start(rt.Claim(1), "a")
	tx := session.Tx()
	if _, err := tx.ExecContext(ctx, "INSERT INTO counters VALUES ('a', 1)"); err == nil {
		t.Fatal("a duplicate was inserted")
	}
	_, err := tx.ExecContext(ctx, "SAVEPOINT s; UPDATE counters SET value = 50; ROLLBACK TO s; RELEASE s")
	rt.Want(t, "a savepoint", err, nil)
	tx.QueryRowContext(ctx, "UPDATE counters SET value = value + 1 RETURNING value") // Never scanned.

	rt.Want(t, "Commit", session.Commit(ctx, done), nil)
	_, err = tx.ExecContext(ctx, addToCounter, "a", 1)
	rt.Want(t, "a write after the end", err, sql.ErrTxDone)
	h.WantCounter("a", 2)
}

func TestDeferredForeignKeyAbortsTheCommit(t *testing.T) {
	h, path := open(t)
	execute(t, path, "CREATE TABLE labels (counter TEXT REFERENCES counters DEFERRABLE INITIALLY DEFERRED)")
	session := h.Start(rt.Claim(1), "a")
	_, err := session.Tx().ExecContext(t.Context(), "INSERT INTO labels VALUES ('missing')")
	rt.Want(t, "the insert", err, nil)
	rt.Want(t, "Commit", session.Commit(t.Context(), done), resource.ErrAborted)
	h.WantCounter("a", 0)
}

func TestChangedIsExact(t *testing.T) {
	h, _ := open(t)
	h.MustCommit(rt.Claim(1), done, "a")
	for statement, want := range map[string]bool{
		"SELECT * FROM counters":                    false,
		"UPDATE counters SET value = 1 WHERE false": false,
		"DELETE FROM counters":                      true,
		"CREATE TABLE more (id)":                    true,
		"PRAGMA user_version = 7":                   true,
	} {
		session := h.Start(rt.Claim(2))
		_, err := session.Tx().ExecContext(t.Context(), statement)
		rt.Want(t, statement, err, nil)
		if got, err := session.Changed(t.Context()); err != nil || got != want {
			t.Errorf("Changed after %q gave %v, %v, want %v", statement, got, err, want)
		}
		session.Rollback(t.Context())
	}
}

func TestSessionsAreDurable(t *testing.T) {
	h, _ := open(t)
	var mode string
	var synchronous int
	err := h.Start(rt.Claim(1)).Tx().QueryRowContext(t.Context(),
		"SELECT * FROM pragma_journal_mode, pragma_synchronous").Scan(&mode, &synchronous)
	if err != nil || mode != "wal" || synchronous != 2 {
		t.Fatalf("the journal mode is %q and synchronous is %d, %v", mode, synchronous, err)
	}
}

func TestPathIsAFileNameAndNotAURI(t *testing.T) {
	path := newFile(t, "a b?mode=memory#c%41.db")
	rt.Open(t, storeAt(path), rt.Owner()).MustCommit(rt.Claim(1), done, "a")
	if _, err := os.Stat(path); err != nil {
		t.Fatal(err)
	}
}

func TestOpenRefusesWhatCannotBeADatabase(t *testing.T) {
	dir := t.TempDir()
	text := filepath.Join(dir, "notes.txt")
	rt.Want(t, "WriteFile", os.WriteFile(text, []byte(strings.Repeat("not a database ", 100)), 0o600), nil)
	for _, path := range []string{"", ":memory:", dir, text, filepath.Join(dir, "missing", "test.db")} {
		if _, err := sqlite.Open(path); err == nil {
			t.Errorf("%q was accepted", path)
		}
	}
}

func TestDBOutlivesClose(t *testing.T) {
	h, _ := open(t)
	file, ok := h.Resource.(*sqlite.Resource)
	if !ok {
		t.Fatalf("the resource is a %T", h.Resource)
	}
	db := file.DB()
	h.MustCommit(rt.Claim(1), done, "a")
	rt.Want(t, "Close", h.Close(), nil)
	rt.Want(t, "a read", db.QueryRowContext(t.Context(), "SELECT value FROM counters").Scan(new(int)), nil)
}

func TestUnknownFormatIsRefused(t *testing.T) {
	_, path := open(t)
	execute(t, path, "UPDATE syncpoint_format SET version = 2")
	if _, err := openFile(t, path).Open(t.Context(), rt.Owner()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Fatalf("Open gave %v", err)
	}
}

func TestSweepGoesOnPastItsFirstBatch(t *testing.T) {
	h, path := open(t)
	key := rt.Key(1)
	execute(t, path, "INSERT INTO syncpoint_markers WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2500)"+
		" SELECT 'test.stock', '"+key.Journal+"', 0, '"+key.Attempt+"', i, 'committed', NULL FROM n")
	h.MustSweep(rt.Watermark(2))
	var left int
	row := openFile(t, path).DB().QueryRowContext(t.Context(), "SELECT count(*) FROM syncpoint_markers")
	if err := row.Scan(&left); err != nil || left != 0 {
		t.Fatalf("%d markers are left, %v", left, err)
	}
}

func TestOpenMarkersAreFoundThroughTheirIndex(t *testing.T) {
	_, path := open(t)
	var plan string
	err := openFile(t, path).DB().QueryRowContext(t.Context(),
		"EXPLAIN QUERY PLAN SELECT * FROM syncpoint_markers WHERE owner = 'a' AND state IN ('reserved', 'forced')").
		Scan(new(int), new(int), new(int), &plan)
	if err != nil || !strings.Contains(plan, "syncpoint_markers_open") {
		t.Fatalf("the plan is %q, %v", plan, err)
	}
}
