package mysql_test

import (
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestBranchThatAnotherConnectionHoldsIsBusyUntilItLetsGo(t *testing.T) {
	h, dsn := open(t, 1)
	replica := rt.Open(t, storeAt(dsn, 1), rt.Owner())
	h.MustPrepare(rt.Claim(1), done, "a")
	// Nil is right too, on a machine so slow that the connection was let go first.
	err := replica.Finish(t.Context(), rt.Key(1), true)
	rt.Want(t, "Finish", err, resource.ErrBusy, nil)
	if err != nil {
		replica.WantNoMarker(rt.Key(1))
		replica.WantFinish(rt.Key(1), true, nil)
	}
	h.WantCounter("a", 1)
}

func TestBranchesSurviveAKilledServer(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.MariaDB)
	h := rt.Open(t, storeAt(withCounters(t, server.Database(t)), 2), rt.Owner())
	tried, held := rt.Claim(1), rt.Claim(2)
	held.Peers = []string{"payments"}
	h.MustPrepare(tried, done, "a")
	h.MustPrepare(held, done) // It has written only its marker.
	unprepared := h.Start(rt.Claim(3), "b")

	server.Kill()
	for _, err := range []error{h.Finish(t.Context(), tried.Key, true), unprepared.Commit(t.Context(), done)} {
		if err == nil || errors.Is(err, resource.ErrNotPrepared) || errors.Is(err, resource.ErrAborted) {
			t.Fatalf("a dead server gave %v, want an error that settles nothing", err)
		}
	}
	rt.Want(t, "Restart", server.Restart(t.Context()), nil)

	h.WantPrepared(tried, held)
	h.WantRefusal(held, resource.ErrBusy)
	h.WantFinish(tried.Key, true, nil)
	h.WantFinish(held.Key, true, nil)
	h.WantMarker(held.Key, done)
	h.WantCounter("a", 1)
	h.WantCounter("b", 0)
}

// numbers is a table of 2,500 different values of seq.
const numbers = "(WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 50) " +
	"SELECT 50 * a.n + b.n AS seq FROM s a, s b) AS numbers"

// onlyXID returns the name of the one branch that a private server has prepared.
func onlyXID(t *testing.T, db *sql.DB) (xid string) {
	t.Helper()
	var split int
	rt.Want(t, "XA RECOVER", db.QueryRowContext(t.Context(), "XA RECOVER").Scan(new(int), &split, new(int), &xid), nil)
	return fmt.Sprintf("'%s', '%s'", xid[:split], xid[split:])
}

func TestCommitThatTheServerLosesIsNeverTakenForDone(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.MariaDB)
	dsn := withCounters(t, server.Database(t))
	h, hasty := rt.Open(t, storeAt(dsn, 1), rt.Owner()), connect(t, dsn)
	for n := range 400 {
		h.MustPrepare(rt.Claim(n), done, "a")
		commit := "XA COMMIT " + onlyXID(t, hasty)
		var group sync.WaitGroup
		group.Go(func() {
			for t.Context().Err() == nil {
				if _, err := hasty.ExecContext(t.Context(), commit); err == nil {
					return
				}
			}
		})
		h.Reopen()
		group.Wait()

		if _, err := h.Read(t.Context(), rt.Key(n)); err != nil {
			t.Logf("the server lost commit %d", n+1)
			rt.Want(t, "Finish", h.Finish(t.Context(), rt.Key(n), true), resource.ErrBusy)
			rt.Want(t, "Restart", server.Restart(t.Context()), nil)
			h.WantFinish(rt.Key(n), true, nil)
			h.WantCounter("a", int64(n+1))
			return
		}
		h.WantFinish(rt.Key(n), true, resource.ErrNotPrepared)
	}
	t.Log("the server lost no commit in this run")
}

func TestFinishThatRacesADisconnectCommits(t *testing.T) {
	h, dsn := open(t, 16)
	replica := rt.Open(t, storeAt(dsn, 1), rt.Owner())
	for round := range 5 {
		var group sync.WaitGroup
		for i := range 32 {
			h.MustPrepare(rt.Claim(32*round+i), done)
		}
		for i := range 32 {
			group.Go(func() {
				key := rt.Key(32*round + i)
				err := rt.Patiently(func() error { return replica.Finish(t.Context(), key, true) })
				if _, readErr := replica.Read(t.Context(), key); err != nil || readErr != nil {
					t.Errorf("Finish gave %v, and then Read gave %v", err, readErr)
				}
			})
		}
		h.Reopen()
		group.Wait()
	}
}

func TestReadOnlyBranchThatTheServerUndidRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	dsn := withCounters(t, dbtest.Private(t, dbtest.MariaDB).Database(t))
	h := rt.Open(t, storeAt(dsn, 1), rt.Owner())
	session := h.Start(rt.Claim(1))
	rt.Want(t, "a read", session.Tx().QueryRowContext(t.Context(), "SELECT COUNT(*) FROM counters").Scan(new(int)), nil)
	rt.Want(t, "Prepare", session.Prepare(t.Context(), done), nil)
	xid := onlyXID(t, connect(t, dsn))
	h.Reopen()
	h.WantFinish(rt.Key(1), true, nil)
	h.WantMarker(rt.Key(1), done)

	// Only a branch without a marker gets XA_RBROLLBACK, so it is made by hand.
	dbtest.NotOnMySQL(t, "it keeps a prepared branch that has only read")
	for commit, want := range map[bool]error{false: nil, true: resource.ErrNotPrepared} {
		execute(t, dsn, "XA START "+xid, "SELECT * FROM counters", "XA END "+xid, "XA PREPARE "+xid)
		h.WantFinish(rt.Key(1), commit, want)
		h.WantPrepared()
	}
}

func TestDatabasesOfOneServerStayApart(t *testing.T) {
	first, _ := open(t, 1)
	second, _ := open(t, 1)
	first.MustPrepare(rt.Claim(1), done)
	second.WantPrepared()
	second.WantFinish(rt.Key(1), false, resource.ErrNotPrepared)
	second.MustCommit(rt.Claim(1), done)
	first.WantFinish(rt.Key(1), true, nil)
}

func TestExistingTablesNeedNoRightToCreate(t *testing.T) {
	dsn := withCounters(t, dbtest.Database(t, dbtest.MariaDB))
	_, database, _ := strings.Cut(dsn, "/")
	execute(t, dsn, fmt.Sprintf("CREATE USER %s@'127.0.0.1'", database),
		fmt.Sprintf("GRANT SELECT, INSERT, UPDATE, DELETE ON %s.* TO %[1]s@'127.0.0.1'", database),
		dbtest.GrantRecovery(database+"@'127.0.0.1'"))
	limited := storeAt(strings.Replace(dsn, "root@", database+"@", 1), 1)
	if _, err := limited.New(t).Open(t.Context(), rt.Owner()); err == nil || !strings.Contains(err.Error(), "needs CREATE") {
		t.Fatalf("Open without tables gave %v", err)
	}

	rt.Open(t, storeAt(dsn, 1), rt.Owner())
	h := rt.Open(t, limited, rt.Owner())
	h.MustPrepare(rt.Claim(1), done, "a")
	h.Reopen()
	h.WantFinish(rt.Key(1), true, nil)
	h.MustSweep(rt.Watermark(2))
}

func TestUnknownFormatIsRefused(t *testing.T) {
	_, dsn := open(t, 1)
	execute(t, dsn, "UPDATE syncpoint_format SET version = 2")
	if _, err := storeAt(dsn, 1).New(t).Open(t.Context(), rt.Owner()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Fatalf("Open gave %v", err)
	}
}

func TestSweepGoesOnPastItsFirstBatch(t *testing.T) {
	h, dsn := open(t, 1)
	key := rt.Key(1)
	execute(t, dsn, "INSERT INTO syncpoint_markers (owner, journal, shard, attempt, branch, state)"+
		" SELECT 'test.stock', '"+key.Journal+"', 0, '"+key.Attempt+"', seq, 'committed' FROM "+numbers)
	h.MustPrepare(rt.Claim(1), done)
	h.MustSweep(rt.Watermark(2))
	h.WantFinish(key, false, nil)
	var left int
	if err := connect(t, dsn).QueryRowContext(t.Context(), "SELECT COUNT(*) FROM syncpoint_markers").Scan(&left); err != nil || left != 0 {
		t.Fatalf("%d markers are left, %v", left, err)
	}
}

func TestOpenRefusesBadSettings(t *testing.T) {
	for dsn, sessions := range map[string]int{"nonsense": 1, "root@tcp(db:3306)/": 1, "root@tcp(db:3306)/shop": 0} {
		if _, err := mysql.Open(dsn, mysql.WithSessions(sessions)); err == nil {
			t.Errorf("%q with %d sessions was accepted", dsn, sessions)
		}
	}
}
