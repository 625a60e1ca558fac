package sqltest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

// hooked is a connector whose owner gives each connection settings.
type hooked struct {
	base driver.Driver
	dsn  string
}

func (h hooked) Driver() driver.Driver { return h.base }

func (h hooked) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := h.base.Open(h.dsn)
	if err == nil {
		execer := conn.(driver.ExecerContext) //nolint:forcetypeassert // Both drivers are.
		_, err = execer.ExecContext(ctx, "SET app.tenant = 'owner'; SET work_mem = '7MB'", nil)
	}
	return conn, err
}

// residues leave something on a connection, and visible shows all of that.
var residues = []string{
	"SET app.tenant = 'left'", "SET work_mem = '9MB'", "SET ROLE pg_monitor", "PERFORM pg_advisory_lock(7)", "LISTEN somebody",
	"CREATE TEMP TABLE left_over ()",
	"EXECUTE 'DECLARE left_over CURSOR WITH HOLD FOR SELECT 1'",
	"EXECUTE 'PREPARE left_over AS SELECT 1'",
	"PERFORM set_config('app.tenant', 'left', false)",
}

const visible = `SELECT concat_ws(' ', nullif(current_setting('app.tenant', true), ''), current_setting('work_mem'), ` +
	`current_setting('lock_timeout'), current_user,
	(SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()), ` +
	`(SELECT count(*) FROM pg_listening_channels()), to_regclass('left_over'),
	(SELECT count(*) FROM pg_cursors WHERE is_holdable), (SELECT count(*) FROM pg_prepared_statements WHERE from_sql))`

// leaveResidues has functions leave them, so that no statement's text shows it.
func leaveResidues(t *testing.T, db *sql.DB) *handle {
	for i, residue := range residues {
		execute(t, db, fmt.Sprintf("CREATE FUNCTION leave%d() RETURNS void LANGUAGE plpgsql AS $$BEGIN %s; END$$", i, residue))
	}
	h, want := rt.Open(t, Store(db), rt.Owner()), text(t, db, visible)
	execute(t, db, "GRANT ALL ON ALL TABLES IN SCHEMA public TO pg_monitor")
	for i, residue := range residues {
		for _, commit := range []bool{false, true} {
			s := h.Start(rt.Claim(i+1), "a")
			if execute(t, s.Tx(), fmt.Sprintf("SELECT leave%d()", i)); commit {
				rt.Want(t, "Commit after "+residue, s.Commit(t.Context(), done), nil)
			}
			s.Rollback(t.Context())
			// A pooler's server connections take turns.
			for range 5 {
				if got := text(t, db, visible); got != want {
					t.Fatalf("after %s, the pool's next user sees %q, want %q", residue, got, want)
				}
			}
		}
	}
	h.WantCounter("a", int64(len(residues)))
	return h
}

func (d Driver) leavesNothing(t *testing.T) {
	dsn := dbtest.Database(t, dbtest.Postgres)
	db := sql.OpenDB(hooked{d.withCounters(t, dsn, 1).Driver(), dsn})
	t.Cleanup(func() { _ = db.Close() })
	db.SetMaxOpenConns(1)
	h := leaveResidues(t, db)

	const identity = "SELECT pg_backend_pid() || ' ' || current_setting('app.tenant') || ' ' || current_setting('work_mem')"
	before := text(t, db, identity)
	h.MustPrepare(rt.Claim(100), done, "a")
	h.WantFinish(rt.Key(100), true, nil)
	if after := text(t, db, identity); after != before || text(t, db, "SHOW app.tenant") != "owner" {
		t.Errorf("a branch that left nothing changed the connection from %q to %q", before, after)
	}
}

func (d Driver) behindPooler(t *testing.T) {
	h := leaveResidues(t, d.withCounters(t, dbtest.Private(t, dbtest.Postgres).PooledDatabase(t)+d.Pooled, 2))
	h.MustPrepare(rt.Claim(100), done, "b")
	h.Reopen()
	h.WantPrepared(rt.Claim(100))
	h.WantFinish(rt.Key(100), true, nil)
	h.WantCounter("b", 1)
}

func (d Driver) beginCutShort(t *testing.T) {
	h, db := d.open(t, 1)
	for i := range 200 {
		h.Start(rt.Claim(i)).Rollback(t.Context()) // The pool has a connection again.
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*2*time.Microsecond)
		if s, err := h.Begin(ctx, rt.Claim(i)); err == nil {
			s.Rollback(ctx)
		}
		cancel()
	}
	h.MustCommit(rt.Claim(200), done, "a")
	rt.Want(t, "Close", h.Close(), nil)
	eventually(t, "the pool has all its connections", func() bool { return db.Stats().InUse == 0 })
}

func (d Driver) brokenConnection(t *testing.T) {
	h, _ := d.open(t, 1)
	ctx := t.Context()
	s := h.Start(rt.Claim(1), "a")
	// The second statement has the driver find out.
	for range 2 {
		_, _ = s.Tx().ExecContext(ctx, "SELECT pg_terminate_backend(pg_backend_pid())")
	}
	var ended atomic.Bool
	go func() {
		_, _ = s.Changed(ctx)
		s.Rollback(ctx)
		ended.Store(true)
	}()
	eventually(t, "the session ends", ended.Load)
	h.MustCommit(rt.Claim(2), done, "b")
	h.WantCounter("a", 0)
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	ticks, deadline := time.Tick(5*time.Millisecond), time.After(time.Minute)
	for !condition() {
		select {
		case <-ticks:
		case <-deadline:
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (d Driver) exhaustedPool(t *testing.T) {
	dsn := dbtest.Database(t, dbtest.Postgres)
	db, outside := d.withCounters(t, dsn, 1), d.connect(t, dsn, 1)
	h, other := rt.Open(t, Store(db), rt.Owner()), rt.Open(t, Store(db), resource.Owner{Namespace: "test", Agent: "other"})
	if other.Traits.Sessions != 1 {
		t.Errorf("the second agent on the pool has %d sessions", other.Traits.Sessions)
	}
	h.MustCommit(rt.Claim(1), done, "a")
	h.MustPrepare(rt.Claim(2), done, "a")

	const users = 5
	updated := make(chan error, users)
	for range users {
		go func() {
			_, err := db.ExecContext(t.Context(), "UPDATE counters SET value = value + 1")
			updated <- err
		}()
	}
	const others = " FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() AND "
	eventually(t, "the pool's users wait", func() bool {
		return db.Stats().WaitCount >= users-1 && text(t, outside, "SELECT count(*)"+others+"wait_event_type = 'Lock'") == "1"
	})
	// The place of a finishing connection that breaks can go to one of them.
	eventually(t, "the finishing connections are gone", func() bool {
		return text(t, outside, "SELECT count(pg_terminate_backend(pid))"+others+"state = 'idle'") == "0"
	})
	eventually(t, "the branch commits", func() bool { return h.Finish(t.Context(), rt.Key(2), true) == nil })
	for range users {
		rt.Want(t, "a user's update", <-updated, nil)
	}
	h.WantCounter("a", 2+users)

	rt.Want(t, "Close", h.Close(), nil)
	rt.Want(t, "Close", other.Close(), nil)
	if stats := db.Stats(); stats.MaxOpenConnections != 1 || stats.InUse != 0 {
		t.Errorf("the pool is left with %+v", stats)
	}
}
