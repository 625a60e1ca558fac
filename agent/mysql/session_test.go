package mysql_test

import (
	"context"
	"database/sql"
	"errors"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

var done = rt.Marker(resource.StateCommitted)

func open(t *testing.T, sessions int) (h *rt.Handle[mysql.Tx], dsn string) {
	t.Helper()
	dsn = withCounters(t, dbtest.Database(t, dbtest.MariaDB))
	return rt.Open(t, storeAt(dsn, sessions), rt.Owner()), dsn
}

func TestSwallowedDeadlockAbortsAndNothingAfterItCommits(t *testing.T) {
	for name, end := range map[string]func(resource.Session[mysql.Tx], context.Context, resource.Marker) error{
		"Prepare": resource.Session[mysql.Tx].Prepare, "Commit": resource.Session[mysql.Tx].Commit,
	} {
		t.Run(name, func(t *testing.T) {
			h, _ := open(t, 2)
			ctx, counters := t.Context(), []string{"a", "b"}
			h.MustCommit(rt.Claim(9), done, counters...)
			var sessions [2]resource.Session[mysql.Tx]
			for i := range sessions {
				claim := rt.Claim(i)
				claim.LockWait = time.Minute
				sessions[i] = h.Start(claim, counters[i])
			}
			var errs [2]error
			var group sync.WaitGroup
			for i, session := range sessions {
				group.Go(func() { _, errs[i] = session.Tx().ExecContext(ctx, addToCounter, counters[1-i], 1) })
			}
			group.Wait()
			loser := 0
			if errs[0] == nil {
				loser = 1
			}
			if !h.Traits.IsConflict(errs[loser]) {
				t.Fatalf("the crossed writes gave %v, want a deadlock", errs)
			}

			_, _ = sessions[loser].Tx().ExecContext(ctx, addToCounter, "afterwards", 1)
			_, err := sessions[loser].Changed(ctx)
			rt.Want(t, "Changed", err, resource.ErrAborted)
			if err := end(sessions[loser], ctx, done); !errors.Is(err, resource.ErrAborted) || !h.Traits.IsConflict(err) {
				t.Fatalf("got %v, want ErrAborted with the deadlock as its cause", err)
			}
			rt.Want(t, "Commit", sessions[1-loser].Commit(ctx, done), nil)
			h.WantPrepared()
			h.WantNoMarker(rt.Key(loser))
			h.WantCounter("afterwards", 0)
			h.WantCounter("a", 2)
			h.WantCounter("b", 2)
		})
	}
}

func TestChangedSeesHiddenWritesAndNoOthers(t *testing.T) {
	h, dsn := open(t, 1)
	execute(t, dsn, "INSERT INTO counters VALUES ('a', 0)",
		"CREATE FUNCTION bump() RETURNS INT BEGIN UPDATE counters SET value = value + 1; RETURN 1; END")
	for statement, want := range map[string]bool{
		"SELECT value, COUNT(*) FROM counters GROUP BY value": dbtest.IsMySQL(), // It counts the writes to its own temporary table.
		"UPDATE counters SET value = 1 WHERE name = 'none'":   false,
		"UPDATE counters SET value = value":                   true,
		"SELECT bump()":                                       true,
		"DO bump()":                                           true,
	} {
		session := h.Start(rt.Claim(1))
		_, err := session.Tx().ExecContext(t.Context(), statement)
		rt.Want(t, statement, err, nil)
		if got, err := session.Changed(t.Context()); err != nil || got != want {
			t.Errorf("Changed after %q gave %v, %v, want %v", statement, got, err, want)
		}
		session.Rollback(t.Context())
	}
}

func TestOperationsCannotEndOrOutliveTheTransaction(t *testing.T) {
	h, _ := open(t, 1)
	ctx, session := t.Context(), h.Start(rt.Claim(1), "a")
	tx := session.Tx()
	for _, statement := range []string{"COMMIT", "ROLLBACK", "BEGIN", "CREATE TABLE more (id INT)", "SET autocommit = 1"} {
		if _, err := tx.ExecContext(ctx, statement); err == nil {
			t.Fatalf("%s ran", statement)
		}
	}
	var large uint64
	rt.Want(t, "an argument that only the driver accepts", tx.QueryRowContext(ctx, "SELECT ?", uint64(math.MaxUint64)).Scan(&large), nil)
	statement, err := tx.PrepareContext(ctx, "SELECT seq FROM "+numbers) //nolint:sqlclosecheck // Left open on purpose.
	rt.Want(t, "PrepareContext", err, nil)
	_, err = statement.QueryContext(ctx) //nolint:rowserrcheck,sqlclosecheck // Left open on purpose.
	rt.Want(t, "QueryContext", err, nil)

	rt.Want(t, "Prepare", session.Prepare(ctx, done), nil)
	_, err = tx.ExecContext(ctx, addToCounter, "a", 1)
	rt.Want(t, "a write after the end", err, sql.ErrTxDone)
	h.WantFinish(rt.Key(1), true, nil)
	h.WantCounter("a", 1)
}

func TestTimeoutBetweenAnyTwoStatementsLeavesAPoolOfOneWorking(t *testing.T) {
	h, _ := open(t, 1)
	attempt := func(ctx context.Context, n int) error {
		session, err := h.Begin(ctx, rt.Claim(n))
		if err != nil {
			return err
		}
		if _, err := session.Tx().ExecContext(ctx, addToCounter, "a", 1); err != nil {
			session.Rollback(ctx)
			return err
		}
		return session.Prepare(ctx, done)
	}
	// The time grows until a whole attempt has fitted into it a few times.
	for n, wait, whole := 0, 10*time.Microsecond, 0; whole < 5; n, wait = n+2, wait+wait/20 {
		ctx, cancel := context.WithTimeout(t.Context(), wait)
		if attempt(ctx, n) == nil {
			whole++
		}
		cancel()
		rt.Want(t, "rolling back as an agent does", rt.Patiently(func() error {
			if err := h.Finish(t.Context(), rt.Key(n), false); err != nil && !errors.Is(err, resource.ErrNotPrepared) {
				return err
			}
			_, err := h.Mark(t.Context(), rt.Key(n), rt.Marker(resource.StateRolledBack))
			return err
		}), nil)
		h.MustCommit(rt.Claim(n+1), done, "b")
	}
	h.WantPrepared()
	h.WantCounter("a", 0)
}

func TestSessionWhoseConnectionBreaksEndsAndFreesItsPlace(t *testing.T) {
	h, _ := open(t, 1)
	ctx := t.Context()
	session := h.Start(rt.Claim(1), "a")
	// The second statement has the driver find out.
	for range 2 {
		_, _ = session.Tx().ExecContext(ctx, "KILL CONNECTION_ID()")
	}
	answer := make(chan error, 1)
	go func() {
		_, err := session.Changed(ctx)
		session.Rollback(ctx)
		answer <- err
	}()
	select {
	case err := <-answer:
		if err == nil {
			t.Fatal("Changed took the session for whole")
		}
	case <-time.After(30 * time.Second):
		t.Fatal("the session does not end")
	}
	h.MustCommit(rt.Claim(2), done, "b")
	h.WantCounter("a", 0)
}
