package postgres_test

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

var done = rt.Marker(resource.StateCommitted)

func open(t *testing.T, options string) (h *rt.Handle[pgx.Tx], dsn string) {
	t.Helper()
	dsn = withCounters(t, dbtest.Database(t, dbtest.Postgres))
	return rt.Open(t, storeAt(dsn+options), rt.Owner()), dsn
}

func mustExec(t *testing.T, tx pgx.Tx, sql string) {
	t.Helper()
	_, err := tx.Exec(t.Context(), sql)
	rt.Want(t, sql, err, nil)
}

// endings are the two ways in which a session can try to keep its work.
var endings = []func(resource.Session[pgx.Tx], context.Context, resource.Marker) error{
	resource.Session[pgx.Tx].Prepare, resource.Session[pgx.Tx].Commit,
}

func TestOperationThatSpoilsItsTransactionGetsErrAborted(t *testing.T) {
	h, _ := open(t, "&pool_max_conns=1")
	ctx := t.Context()
	for name, spoil := range map[string]func(pgx.Tx){
		"a swallowed error":       func(tx pgx.Tx) { _, _ = tx.Exec(ctx, "SELECT 1/0") },
		"an error on the conn":    func(tx pgx.Tx) { _, _ = tx.Conn().Exec(ctx, "SELECT 1/0") },
		"a ROLLBACK of its own":   func(tx pgx.Tx) { _, _ = tx.Exec(ctx, "ROLLBACK") },
		"rows that are left open": func(tx pgx.Tx) { _, _ = tx.Query(ctx, "SELECT 1") }, //nolint:sqlclosecheck // That is the case.
	} {
		for _, end := range endings {
			session := h.Start(rt.Claim(1), "a")
			spoil(session.Tx())
			_, _ = session.Tx().Exec(ctx, addToCounter, "a", 1)
			_, err := session.Changed(ctx)
			rt.Want(t, "Changed after "+name, err, resource.ErrAborted)
			rt.Want(t, "ending after "+name, end(session, ctx, done), resource.ErrAborted)
		}
	}
	h.WantPrepared()
	h.WantNoMarker(rt.Key(1))
	h.WantCounter("a", 0)
}

func TestSwallowedLockTimeoutIsStillAConflict(t *testing.T) {
	h, _ := open(t, "")
	h.Start(rt.Claim(1), "a")
	session := h.Start(rt.Claim(2))
	_, _ = session.Tx().Exec(t.Context(), addToCounter, "a", 1)
	if err := session.Prepare(t.Context(), done); !errors.Is(err, resource.ErrAborted) || !h.Traits.IsConflict(err) {
		t.Fatalf("Prepare gave %v, want ErrAborted with a conflict as its cause", err)
	}
}

func TestDeferredConstraintAbortsWithItsCause(t *testing.T) {
	h, dsn := open(t, "")
	execute(t, dsn, "CREATE TABLE seats (number int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	for _, end := range endings {
		session := h.Start(rt.Claim(1), "a")
		mustExec(t, session.Tx(), "INSERT INTO seats VALUES (1), (1)")
		err := end(session, t.Context(), done)
		cause, _ := errors.AsType[*pgconn.PgError](err)
		if !errors.Is(err, resource.ErrAborted) || errors.Is(err, resource.ErrMarked) || cause == nil || cause.TableName != "seats" {
			t.Fatalf("got %v, want ErrAborted with the violation", err)
		}
	}
	h.WantCounter("a", 0)
}

func TestSerializationFailureAtTheEndIsAConflict(t *testing.T) {
	for _, end := range endings {
		h, _ := open(t, "&default_transaction_isolation=serializable")
		first, second := h.Start(rt.Claim(1)), h.Start(rt.Claim(2))
		mustExec(t, first.Tx(), "INSERT INTO counters SELECT 'a', count(*) FROM counters")
		mustExec(t, second.Tx(), "INSERT INTO counters SELECT 'b', count(*) FROM counters")
		rt.Want(t, "Commit", first.Commit(t.Context(), done), nil)
		if err := end(second, t.Context(), done); !errors.Is(err, resource.ErrAborted) || !h.Traits.IsConflict(err) {
			t.Fatalf("got %v, want ErrAborted with a conflict as its cause", err)
		}
	}
}

func TestMarkersDoNotMakeSerializableSessionsConflict(t *testing.T) {
	h, _ := open(t, "&default_transaction_isolation=serializable")
	first, second := h.Start(rt.Claim(1), "a"), h.Start(rt.Claim(2), "b")
	rt.Want(t, "Commit", first.Commit(t.Context(), done), nil)
	rt.Want(t, "Commit", second.Commit(t.Context(), done), nil)
}

func TestOperationsGetSavepointsButCannotEndTheTransaction(t *testing.T) {
	h, _ := open(t, "&pool_max_conns=1")
	ctx, session := t.Context(), h.Start(rt.Claim(1), "a")
	tx := session.Tx()
	_, rawCommit := tx.Exec(ctx, " commit;")
	if tx.Commit(ctx) == nil || tx.Rollback(ctx) == nil || rawCommit == nil {
		t.Fatal("an operation ended its transaction")
	}
	for _, tail := range []string{"SELECT 1", "SELECT 1/0"} {
		_ = pgx.BeginFunc(ctx, tx, func(savepoint pgx.Tx) error {
			_, err := savepoint.Exec(ctx, "UPDATE counters SET value = value + 10; "+tail)
			return err
		})
	}
	savepoint, err := tx.Begin(ctx)
	rt.Want(t, "Begin", err, nil)
	mustExec(t, tx, "SET LOCAL search_path = pg_catalog")
	rt.Want(t, "Commit", session.Commit(ctx, done), nil)
	h.WantCounter("a", 11)

	h.Start(rt.Claim(2)) // It has the same connection.
	for _, kept := range []pgx.Tx{tx, savepoint} {
		_, err := kept.Exec(ctx, "SELECT 1")
		rt.Want(t, "Exec after the end", err, pgx.ErrTxClosed)
		rt.Want(t, "QueryRow after the end", kept.QueryRow(ctx, "SELECT 1").Scan(nil), pgx.ErrTxClosed)
	}
}

func TestExecRefusesACommitAfterACommentOrAnotherStatement(t *testing.T) {
	h, _ := open(t, "")
	session := h.Start(rt.Claim(1), "a")
	for _, sql := range []string{"/* x */ COMMIT", "SELECT 1; END"} {
		if _, err := session.Tx().Exec(t.Context(), sql); err == nil {
			t.Errorf("%q has run", sql)
		}
	}
	session.Rollback(t.Context())
	h.WantCounter("a", 0)
}

func TestChangedIsExact(t *testing.T) {
	h, dsn := open(t, "")
	execute(t, dsn, `INSERT INTO counters VALUES ('a', 0);
		CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS 'UPDATE counters SET value = value + 1 RETURNING 1'`)
	for sql, want := range map[string]bool{
		"SELECT value FROM counters":                   false,
		"UPDATE counters SET value = 1 WHERE false":    false,
		"UPDATE counters SET value = 1 RETURNING name": true,
		"SELECT bump()":                         true,
		"SELECT value FROM counters FOR UPDATE": true,
		"SELECT 1 -- no need to notify":         false,
		"NOTIFY somebody":                       true,
	} {
		session := h.Start(rt.Claim(1))
		rt.Want(t, sql, session.Tx().QueryRow(t.Context(), sql).Scan(nil), nil, pgx.ErrNoRows)
		if got, err := session.Changed(t.Context()); err != nil || got != want {
			t.Errorf("Changed after %q gave %v, %v, want %v", sql, got, err, want)
		}
		session.Rollback(t.Context())
	}
}

func TestMarkerWriteGivesUpOnAnUncommittedMarker(t *testing.T) {
	h, dsn := open(t, "")
	session := h.Start(rt.Claim(1), "a")
	slow, err := connect(t, dsn).Begin(t.Context())
	rt.Want(t, "Begin", err, nil)
	defer func() { _ = slow.Rollback(t.Context()) }()
	key := rt.Key(1)
	mustExec(t, slow, "INSERT INTO syncpoint_markers VALUES ('test.stock', '"+key.Journal+"', 0, '"+key.Attempt+"', '0', 'rolled_back')")

	rt.Want(t, "Prepare", session.Prepare(t.Context(), done), resource.ErrBusy)
	h.WantPrepared()
	h.WantCounter("a", 0)
}

func TestCommitsAreDurableWhereTheDefaultIsNot(t *testing.T) {
	h, _ := open(t, "&synchronous_commit=off")
	var setting string
	if err := h.Start(rt.Claim(1)).Tx().QueryRow(t.Context(), "SHOW synchronous_commit").Scan(&setting); err != nil || setting != "on" {
		t.Fatalf("synchronous_commit is %q, %v", setting, err)
	}
}

func TestAPoolKeepsItsHooksSettingsAndLosesThoseOfATransaction(t *testing.T) {
	config, err := pgxpool.ParseConfig(dbtest.Database(t, dbtest.Postgres))
	rt.Want(t, "parse", err, nil)
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, "SET app.tenant = 'hook'")
		return err
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	rt.Want(t, "connect", err, nil)
	t.Cleanup(pool.Close)
	h := rt.Open(t, rt.Store[pgx.Tx]{New: func(*testing.T) resource.Resource[pgx.Tx] { return postgres.New(pool) }}, rt.Owner())
	for i := range 6 {
		session, tenant := h.Start(rt.Claim(i+1)), ""
		if err := session.Tx().QueryRow(t.Context(), "SHOW app.tenant").Scan(&tenant); err != nil || tenant != "hook" {
			t.Fatalf("transaction %d has the tenant %q, %v", i, tenant, err)
		}
		if i%2 == 1 {
			mustExec(t, session.Tx(), "SET app.tenant = 'left'")
		}
		rt.Want(t, "commit", session.Commit(t.Context(), done), nil)
	}
}

type countingConn struct {
	net.Conn
	writes *atomic.Int64
}

func (c countingConn) Write(data []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(data)
}

func TestPreparedBranchTakesFourRoundTrips(t *testing.T) {
	config, err := pgxpool.ParseConfig(withCounters(t, dbtest.Database(t, dbtest.Postgres)))
	rt.Want(t, "ParseConfig", err, nil)
	var writes atomic.Int64
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	config.ConnConfig.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return countingConn{conn, &writes}, err
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	rt.Want(t, "NewWithConfig", err, nil)
	t.Cleanup(pool.Close)
	store := storeAt("")
	store.New = func(*testing.T) resource.Resource[pgx.Tx] { return postgres.New(pool) }
	h := rt.Open(t, store, rt.Owner())

	for n := range 2 { // The first prepares the statements.
		writes.Store(0)
		session := h.Start(rt.Claim(n), "a")
		_, err := session.Changed(t.Context())
		rt.Want(t, "Changed", err, nil)
		rt.Want(t, "Prepare", session.Prepare(t.Context(), done), nil)
		h.WantFinish(rt.Key(n), true, nil)
	}
	if got := writes.Load(); got != 4 {
		t.Fatalf("the branch took %d round trips", got)
	}
}
