package sqltest

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
)

func (d Driver) cannotEnd(t *testing.T) {
	h, _ := d.open(t, 1)
	ctx := t.Context()
	tries := map[string]func(postgres.SQLTx) error{
		"Commit":   func(tx postgres.SQLTx) error { return tx.(driver.Tx).Commit() },   //nolint:forcetypeassert // GORM relies on it.
		"Rollback": func(tx postgres.SQLTx) error { return tx.(driver.Tx).Rollback() }, //nolint:forcetypeassert // GORM relies on it.
		"a query":  func(tx postgres.SQLTx) error { return tx.QueryRowContext(ctx, "COMMIT").Scan() },
		"a prepared statement": func(tx postgres.SQLTx) error {
			_, err := tx.PrepareContext(ctx, "COMMIT") //nolint:sqlclosecheck // There is none.
			return err
		},
	}
	for _, statement := range []string{
		"COMMIT", "/* now */ end", "SELECT ';';; COMMIT AND CHAIN", "ROLLBACK; SELECT 1 AS to", "ABORT", "PREPARE TRANSACTION 'mine'",
	} {
		tries[statement] = func(tx postgres.SQLTx) error {
			_, err := tx.ExecContext(ctx, statement)
			return err
		}
	}
	for name, try := range tries {
		for _, end := range endings {
			s := h.Start(rt.Claim(1), "a")
			rt.Want(t, name, try(s.Tx()), resource.ErrAborted)
			rt.Want(t, "ending after "+name, end(s, ctx, done), resource.ErrAborted)
		}
	}
	h.WantCounter("a", 0)

	// With this setting, the server sees a statement where the agent sees a text.
	s := h.Start(rt.Claim(1), "a")
	execute(t, s.Tx(), "SET LOCAL standard_conforming_strings = off")
	execute(t, s.Tx(), `SELECT '\''; ROLLBACK; BEGIN; --'`)
	rt.Want(t, "Commit of another transaction", s.Commit(ctx, done), resource.ErrAborted)
	h.WantNoMarker(rt.Key(1))

	s = h.Start(rt.Claim(1), "a")
	execute(t, s.Tx(), "SAVEPOINT inner_work; UPDATE counters SET value = 10; ROLLBACK TO SAVEPOINT inner_work; "+
		"SELECT CASE WHEN true THEN 'COMMIT' END")
	rt.Want(t, "Commit", s.Commit(ctx, done), nil)
	h.WantCounter("a", 1)
	rt.Want(t, "a query after the end", s.Tx().QueryRowContext(ctx, "SELECT 1").Err(), sql.ErrTxDone)
}

func (d Driver) swallowedError(t *testing.T) {
	h, _ := d.open(t, 2)
	h.Start(rt.Claim(1), "a")
	for _, end := range endings {
		s := h.Start(rt.Claim(2))
		_, _ = s.Tx().ExecContext(t.Context(), "INSERT INTO counters VALUES ('a', 1)")
		if err := end(s, t.Context(), done); !errors.Is(err, resource.ErrAborted) || !h.Traits.IsConflict(err) {
			t.Fatalf("got %v, want ErrAborted with a conflict as its cause", err)
		}
	}
}

func (d Driver) deferredConstraint(t *testing.T) {
	h, db := d.open(t, 1)
	execute(t, db, "CREATE TABLE seats (number int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	for _, end := range endings {
		s := h.Start(rt.Claim(1), "a")
		execute(t, s.Tx(), "INSERT INTO seats VALUES (1), (1)")
		if err := end(s, t.Context(), done); !errors.Is(err, resource.ErrAborted) || !h.Traits.IsConstraint(err) {
			t.Fatalf("got %v, want ErrAborted with the violation", err)
		}
	}
	h.WantCounter("a", 0)
}

//nolint:sqlclosecheck,rowserrcheck // Leaving them open is the case.
func (d Driver) leftOpen(t *testing.T) {
	h, _ := d.open(t, 1)
	ctx := t.Context()
	const many = "SELECT generate_series(1, 1000)"
	s := h.Start(rt.Claim(1), "a")
	_, err := s.Tx().QueryContext(ctx, many)
	rt.Want(t, "Query", err, nil)
	_, err = s.Changed(ctx)
	rt.Want(t, "Changed", err, nil)
	rt.Want(t, "QueryRow", s.Tx().QueryRowContext(ctx, many).Err(), nil)
	rt.Want(t, "Commit", s.Commit(ctx, done), nil)

	// The rows of a prepared statement are out of the session's reach.
	s = h.Start(rt.Claim(2), "a")
	statement, err := s.Tx().PrepareContext(ctx, many)
	rt.Want(t, "Prepare", err, nil)
	_, err = statement.QueryContext(ctx)
	rt.Want(t, "Query", err, nil)
	if s.Commit(ctx, done) == nil {
		t.Fatal("it committed on a busy connection")
	}
	h.WantCounter("a", 1)
}

func (d Driver) changedIsExact(t *testing.T) {
	h, db := d.open(t, 1)
	execute(t, db, `INSERT INTO counters VALUES ('a', 0);
		CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS 'UPDATE counters SET value = value + 1 RETURNING 1';
		CREATE FUNCTION ring() RETURNS void LANGUAGE plpgsql AS 'BEGIN NOTIFY somebody; END'`)
	for statement, want := range map[string]bool{
		"SELECT value FROM counters": false, "UPDATE counters SET value = 1 WHERE false": false,
		"UPDATE counters SET value = 1": true, "SELECT bump()": true, "SELECT ring()": true,
	} {
		s := h.Start(rt.Claim(1))
		execute(t, s.Tx(), statement)
		if got, err := s.Changed(t.Context()); err != nil || got != want {
			t.Errorf("Changed after %q gave %v, %v, want %v", statement, got, err, want)
		}
		s.Rollback(t.Context())
	}
}
