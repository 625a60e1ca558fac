package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// The values of a connection's TxStatus.
const (
	statusIdle   = 'I'
	statusFailed = 'E'
)

// session is a transaction on a connection of pgx.
type session struct {
	transaction
	conn     *pgxpool.Conn
	root     operationTx
	lastRows pgx.Rows
	// isReset says that the connection can serve another session.
	isReset bool
}

// Begin implements [resource.Resource].
func (r *Resource) Begin(ctx context.Context, claim resource.Claim) (resource.Session[pgx.Tx], error) {
	store, err := r.store(sqlstore.CheckKey(claim.Key))
	if err != nil {
		return nil, err
	}
	conn, err := sqlstore.Acquire(ctx, claim.LockWait, store.pgx.pool.Acquire)
	if err != nil {
		return nil, err
	}
	s := &session{transaction: transaction{store: store, claim: claim, resets: store.pgx.reset != nil}, conn: conn}
	if err := s.takeClaim(ctx, s.begin); err != nil {
		s.Rollback(ctx)
		return nil, err
	}
	return s, nil
}

// begin starts the transaction, in the round trip of its first queries.
func (s *session) begin(ctx context.Context, queries ...query) error {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	enqueue(&batch, queries)
	results := s.conn.SendBatch(ctx, &batch)
	if err := results.Close(); err != nil {
		return err
	}
	s.root = operationTx{session: s, tx: results.Tx()}
	return nil
}

func (s *session) Tx() pgx.Tx { return &s.root }

// alive says why the transaction cannot commit, if the connection shows it.
func (s *session) alive() error {
	if s.ended.Load() {
		return sqlstore.ErrEnded
	}
	s.noteRows()
	switch conn := s.conn.Conn().PgConn(); {
	case conn.IsClosed():
		return sqlstore.Because(errors.New("the connection to PostgreSQL is lost"), s.failure)
	case conn.IsBusy():
		return fmt.Errorf("%w: an operation left rows or a batch open", resource.ErrAborted)
	case conn.TxStatus() == statusFailed:
		return sqlstore.Because(resource.ErrAborted, s.failure)
	case conn.TxStatus() == statusIdle:
		return errEndedByOperation
	}
	return nil
}

func (s *session) Changed(ctx context.Context) (bool, error) {
	if err := s.alive(); err != nil {
		return true, err
	}
	return s.changed(ctx, pgxLink(s.conn.Conn()))
}

func (s *session) Prepare(ctx context.Context, marker resource.Marker) error {
	defer s.Rollback(ctx)
	return s.prepare(ctx, marker, s.end)
}

func (s *session) Commit(ctx context.Context, marker resource.Marker) error {
	defer s.Rollback(ctx)
	return s.end(ctx, marker, "COMMIT")
}

// end writes the marker and, if the claim still holds, runs the command.
func (s *session) end(ctx context.Context, marker resource.Marker, command string) error {
	if err := errors.Join(s.alive(), sqlstore.CheckMarker(marker)); err != nil {
		return err
	}
	steps, err := s.lastSteps(ctx, s.run, marker)
	if err != nil {
		return err
	}
	steps = append(steps, step{sql: command, once: true, meaning: endFailure})
	tag, err := pipeline(ctx, s.conn.Conn(), s.store.pgx.named, append(steps, s.store.pgx.resetSteps()...)...)
	s.isReset = err == nil
	if errors.Is(err, errNotReset) && tag != "" {
		s.mustDiscard, err = true, nil
	}
	// The server reports no error when it rolls back in place of the command.
	if err == nil && tag == "ROLLBACK" {
		return resource.ErrAborted
	}
	return err
}

func (s *session) run(ctx context.Context, steps ...step) error {
	_, err := pipeline(ctx, s.conn.Conn(), s.store.pgx.named, steps...)
	return err
}

// Rollback also releases the connection after Prepare and Commit.
func (s *session) Rollback(ctx context.Context) {
	switch {
	case s.ended.Swap(true):
	case s.mustDiscard:
		ctx, cancel := sqlstore.ForRollback(ctx)
		defer cancel()
		// The rollback comes first, so that the locks are free when this returns.
		conn := s.conn.Hijack()
		if raw := conn.PgConn(); raw.TxStatus() != statusIdle && !raw.IsBusy() {
			_, _ = conn.Exec(ctx, "ROLLBACK")
		}
		_ = conn.Close(ctx)
	case s.isReset:
		release(ctx, s.conn)
	default:
		release(ctx, s.conn, s.store.pgx.reset...)
	}
}
