package postgres_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestBranchesSurviveAKilledServer(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.Postgres)
	h := rt.Open(t, storeAt(withCounters(t, server.Database(t))), rt.Owner())
	claim := rt.Claim(1)
	claim.Peers = []string{"payments"}
	h.MustPrepare(claim, done, "a")
	unprepared := h.Start(rt.Claim(2), "b")

	server.Kill()
	for _, err := range []error{h.Finish(t.Context(), claim.Key, true), unprepared.Commit(t.Context(), done)} {
		if err == nil || errors.Is(err, resource.ErrNotPrepared) || errors.Is(err, resource.ErrAborted) {
			t.Fatalf("a dead server gave %v, want an error that settles nothing", err)
		}
	}
	rt.Want(t, "Restart", server.Restart(t.Context()), nil)

	h.WantPrepared(claim)
	h.WantRefusal(claim, resource.ErrBusy)
	h.WantFinish(claim.Key, true, nil)
	h.WantFinish(claim.Key, true, resource.ErrNotPrepared)
	h.WantCounter("a", 1)
	h.WantCounter("b", 0)
}

func TestMarkerTellsACommitByHandFromARollbackByHand(t *testing.T) {
	h, dsn := open(t, "")
	pool := connect(t, dsn)
	for n, command := range []string{"COMMIT", "ROLLBACK"} {
		h.MustPrepare(rt.Claim(n), done, "a")
		var gid string
		err := pool.QueryRow(t.Context(), "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()").Scan(&gid)
		rt.Want(t, "finding the gid", err, nil)
		execute(t, dsn, command+" PREPARED '"+gid+"'")
		h.WantFinish(rt.Key(n), true, resource.ErrNotPrepared)
	}
	h.WantMarker(rt.Key(0), done)
	h.WantNoMarker(rt.Key(1))
}

func TestDatabasesAndSchemasOfOneServerStayApart(t *testing.T) {
	first, dsn := open(t, "")
	second, _ := open(t, "")
	execute(t, dsn, `CREATE SCHEMA "Odd 100%"`)
	third := rt.Open(t, storeAt(dsn+"&search_path=%22Odd%20100%25%22"), rt.Owner())
	first.MustPrepare(rt.Claim(1), done)
	second.MustPrepare(rt.Claim(1), done)
	third.MustPrepare(rt.Claim(1), done)

	first.WantFinish(rt.Key(1), true, nil)
	first.WantPrepared()
	second.WantFinish(rt.Key(1), false, nil)
	third.WantFinish(rt.Key(1), false, nil)
	third.WantNoMarker(rt.Key(1))
}

func TestServerWithoutPreparedTransactionsSaysSo(t *testing.T) {
	if h := rt.Open(t, storeAt(dbtest.Database(t, dbtest.PostgresWithoutPrepare)), rt.Owner()); h.Traits.CanPrepare {
		t.Fatal("the resource claims that it can prepare")
	}
}

func TestExistingTablesNeedNoRightToCreate(t *testing.T) {
	dsn := withCounters(t, dbtest.Database(t, dbtest.Postgres))
	role := "clerk_" + connect(t, dsn).Config().ConnConfig.Database
	execute(t, dsn, "REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE ROLE "+role+" LOGIN")
	limited := strings.Replace(dsn, "postgres@", role+"@", 1)
	_, err := postgres.New(connect(t, limited)).Open(t.Context(), rt.Owner())
	if err == nil || !strings.Contains(err.Error(), "needs CREATE") {
		t.Fatalf("Open without tables gave %v", err)
	}

	rt.Open(t, storeAt(dsn), rt.Owner())
	execute(t, dsn, "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO "+role)
	h := rt.Open(t, storeAt(limited), rt.Owner())
	h.MustPrepare(rt.Claim(1), done, "a")
	h.Reopen()
	h.WantFinish(rt.Key(1), true, nil)
	h.MustSweep(rt.Watermark(2))
}

func TestUnknownFormatIsRefused(t *testing.T) {
	_, dsn := open(t, "")
	execute(t, dsn, "UPDATE syncpoint_format SET version = 2")
	if _, err := postgres.New(connect(t, dsn)).Open(t.Context(), rt.Owner()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Fatalf("Open gave %v", err)
	}
}

func TestSweepGoesOnPastItsFirstBatch(t *testing.T) {
	h, dsn := open(t, "")
	key := rt.Key(1)
	execute(t, dsn, "INSERT INTO syncpoint_markers SELECT 'test.stock', '"+key.Journal+
		"', 0, '"+key.Attempt+"', n, 'committed' FROM generate_series(1, 2500) n")
	h.MustSweep(rt.Watermark(2))
	var left int
	if err := connect(t, dsn).QueryRow(t.Context(), "SELECT count(*) FROM syncpoint_markers").Scan(&left); err != nil || left != 0 {
		t.Fatalf("%d markers are left, %v", left, err)
	}
}
