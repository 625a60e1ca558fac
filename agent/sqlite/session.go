package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// session is one transaction. It has the database's write lock from start to end.
type session struct {
	store *store
	claim resource.Claim
	// conn is nil once the session has ended.
	conn  *sql.Conn
	scope *sqlstore.Scope
	guard guard
	// writing says that the session has the store's writer slot.
	writing bool
	before  counters
	// mustDiscard reports that a statement may have left state on the connection, which then must not serve
	// another session.
	mustDiscard atomic.Bool
}

// counters move with every change to rows, to the schema and to the file's header.
type counters struct{ rows, schema, user, application int64 }

// An insert is the only way to reset last_insert_rowid(), which would show an earlier transaction's row.
const (
	sessionSetup = "CREATE TEMP TABLE syncpoint_scratch (v)"
	forgetRowID  = "REPLACE INTO temp.syncpoint_scratch (rowid) VALUES (0)"
)

func busyTimeout(wait time.Duration) string {
	return fmt.Sprintf("PRAGMA busy_timeout = %d", sqlstore.RoundUp(wait, time.Millisecond, math.MaxInt32))
}

// Begin implements [resource.Resource].
func (r *Resource) Begin(ctx context.Context, claim resource.Claim) (resource.Session[Tx], error) {
	store, err := r.store(sqlstore.CheckKey(claim.Key))
	if err != nil {
		return nil, err
	}
	if _, held := store.claims.LoadOrStore(claim.Key, true); held {
		return nil, resource.ErrBusy
	}
	conn, err := sqlstore.Acquire(ctx, claim.LockWait, store.sessions.Conn)
	if err != nil {
		store.claims.Delete(claim.Key)
		return nil, err
	}
	s := &session{store: store, claim: claim, conn: conn}
	if err := s.begin(ctx); err != nil {
		s.Rollback(ctx)
		return nil, err
	}
	return s, nil
}

func (s *session) begin(ctx context.Context) error {
	// Only finishing methods can be ahead, and they are brief.
	if err := s.store.writer.Take(ctx); err != nil {
		return err
	}
	s.writing = true
	_, err := s.conn.ExecContext(ctx, busyTimeout(s.claim.LockWait))
	if err == nil {
		_, err = s.conn.ExecContext(ctx, "BEGIN IMMEDIATE")
	}
	if isConflict(err) {
		return sqlstore.Because(resource.ErrConflict, err)
	} else if err != nil {
		return err
	}
	if err := s.guard.watch(s.conn); err != nil {
		return err
	}
	if err := s.store.markers.admit(ctx, s.conn, s.claim); err != nil {
		return err
	}
	if _, err := s.conn.ExecContext(ctx, forgetRowID); err != nil {
		return err
	}
	if s.before, err = s.count(ctx); err != nil {
		return err
	}
	scope, err := sqlstore.NewScope(s.conn)
	if err == nil {
		s.scope, scope.Admit = scope, s.admit
	}
	return err
}

func (s *session) admit(_ context.Context, query string) error {
	if sqltext.SQLite.ResidueOf(query) != sqltext.NoResidue {
		s.mustDiscard.Store(true)
	}
	return nil
}

func (s *session) count(ctx context.Context) (c counters, err error) {
	err = s.conn.QueryRowContext(ctx, `SELECT total_changes(), schema_version, user_version, application_id
		FROM pragma_schema_version, pragma_user_version, pragma_application_id`).Scan(&c.rows, &c.schema, &c.user, &c.application)
	return c, err
}

func (s *session) Tx() Tx { return s.scope.Tx() }

func (s *session) Changed(ctx context.Context) (bool, error) {
	if s.conn == nil {
		return true, sqlstore.ErrEnded
	}
	var now counters
	err := s.scope.Settle(func(seen sqlstore.Seen) (err error) {
		if s.guard.rolledBack.Load() {
			return sqlstore.Because(resource.ErrAborted, seen.Err)
		} else if seen.Refusal != nil {
			return seen.Refusal
		}
		// Affected rows tell nothing here: after a SELECT they are an earlier statement's.
		now, err = s.count(ctx)
		return err
	})
	return err != nil || now != s.before, err
}

func (s *session) Prepare(ctx context.Context, _ resource.Marker) error {
	s.Rollback(ctx)
	return fmt.Errorf("%w: SQLite cannot prepare a transaction", errors.ErrUnsupported)
}

func (s *session) Commit(ctx context.Context, marker resource.Marker) error {
	if s.conn == nil {
		return sqlstore.ErrEnded
	}
	if err := s.commit(ctx, marker); err != nil {
		s.Rollback(ctx)
		return err
	}
	s.leave()
	return nil
}

func (s *session) commit(ctx context.Context, marker resource.Marker) error {
	if seen := s.scope.End(); s.guard.rolledBack.Load() {
		return sqlstore.Because(resource.ErrAborted, seen.Err)
	} else if seen.Refusal != nil {
		return seen.Refusal
	}
	if err := sqlstore.CheckMarker(marker); err != nil {
		return err
	}
	if err := s.store.markers.write(ctx, s.conn, s.claim, marker); err != nil {
		return err
	}
	s.guard.mayCommit.Store(true)
	// The driver would report a context that ends during the sync in place of the result.
	_, err := s.conn.ExecContext(context.WithoutCancel(ctx), "COMMIT")
	if isConstraint(err) { // A deferred foreign key.
		return sqlstore.Because(resource.ErrAborted, err)
	}
	return err
}

func (s *session) Rollback(ctx context.Context) {
	if s.conn == nil {
		return
	}
	if s.scope != nil {
		s.scope.End()
	}
	// This also fails when there is no transaction. Closing is right in either case.
	if _, err := s.conn.ExecContext(context.WithoutCancel(ctx), "ROLLBACK"); err != nil {
		sqlstore.Discard(s.conn)
	}
	s.leave()
}

func (s *session) leave() {
	if s.writing {
		s.store.writer.Give()
	}
	s.store.claims.Delete(s.claim.Key)
	if s.mustDiscard.Load() {
		sqlstore.Retire(s.conn)
	}
	_ = s.conn.Close() // Only returns it to the pool.
	s.conn = nil
}
