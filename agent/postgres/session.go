package postgres

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// limitLockWait bounds a transaction's waits for locks by $1.
const limitLockWait = "SELECT set_config('lock_timeout', $1, true), " + commitDurably

func milliseconds(d time.Duration) string {
	return strconv.FormatInt(sqlstore.RoundUp(d, time.Millisecond, math.MaxInt32), 10)
}

// The values of a connection's TxStatus.
const (
	statusIdle   = 'I'
	statusFailed = 'E'
)

// session writes its marker last, so that until then the transaction has an id only
// if an operation has changed something. An advisory lock holds the claim meanwhile,
// and stays with the transaction when that is prepared.
type session struct {
	store *store
	claim resource.Claim
	conn  *pgxpool.Conn
	root  operationTx
	// current says that each statement sees all that was committed before it.
	current bool
	// forced says that begin found a forced decision.
	forced bool
	// role is the one that the transaction began with.
	role  string
	ended atomic.Bool

	// What operations were seen to do.
	wrote      bool
	statements []string
	lastRows   pgx.Rows
	failure    error
	// spoilt says that the connection must serve no other session, and isReset that it can.
	spoilt, isReset bool
	// namesRole says that a statement may have taken another role.
	namesRole bool
}

// Begin implements [resource.Resource].
func (r *Resource) Begin(ctx context.Context, claim resource.Claim) (resource.Session[pgx.Tx], error) {
	store, err := r.store(sqlstore.CheckKey(claim.Key))
	if err != nil {
		return nil, err
	}
	conn, err := sqlstore.Acquire(ctx, claim.LockWait, store.sessions.Acquire)
	if err != nil {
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
	var (
		markers, key     = s.store.markers, s.claim.Key
		locked           bool
		state, watermark string
		batch            pgx.Batch
	)
	batch.BeginTx(pgx.TxOptions{})
	batch.Queue(limitLockWait+", pg_try_advisory_xact_lock($2), current_setting('role'), "+isCurrent, milliseconds(s.claim.LockWait), markers.claimLock(key)).
		QueryRow(func(row pgx.Row) error { return row.Scan(nil, nil, nil, &locked, &s.role, &s.current) })
	// A statement of its own, so that its snapshot is taken after the lock.
	batch.Queue(markers.lookIfCurrent, markers.key(key, key.Branch+capability.ForcedSuffix)...).Query(func(rows pgx.Rows) error {
		for rows.Next() {
			switch row := rows.RawValues(); string(row[0]) {
			case "":
				watermark = string(row[1])
			case key.Branch:
				state = string(row[1])
			case key.Branch + capability.ForcedSuffix:
				s.forced = true
			}
		}
		return nil
	})
	results := s.conn.SendBatch(ctx, &batch)
	if err := results.Close(); isConflict(err) {
		return sqlstore.Because(resource.ErrConflict, err)
	} else if err != nil {
		return err
	}
	s.root = operationTx{session: s, tx: results.Tx()}

	switch {
	case !locked:
		return resource.ErrBusy
	case !s.current:
		return s.store.admit(ctx, s.claim)
	}
	return sqlstore.Admit(s.claim, resource.State(state), watermark)
}

func (s *session) Tx() pgx.Tx { return &s.root }

// Unforced implements [capability.Unforced].
func (s *session) Unforced() bool { return s.current && !s.forced }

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
		return fmt.Errorf("%w: an operation ended the transaction", resource.ErrAborted)
	}
	return nil
}

func (s *session) Changed(ctx context.Context) (bool, error) {
	if err := s.alive(); err != nil || s.wrote {
		return true, err
	}
	read, err := onlyRead(ctx, s.conn.Conn(), s.statements)
	s.wrote, s.statements = !read, nil
	return s.wrote, err
}

// SetPeers implements [capability.PeerKeeper].
func (s *session) SetPeers(peers []string) { s.claim.Peers = peers }

func (s *session) Prepare(ctx context.Context, marker resource.Marker) error {
	defer s.Rollback(ctx)
	if !s.store.server.Load().canPrepare {
		return fmt.Errorf("%w: set max_prepared_transactions above zero to prepare", errors.ErrUnsupported)
	}
	gid, hasPeers := s.store.gids.format(s.claim.Key, s.claim.Peers)
	if !hasPeers {
		if err := s.store.notePeers(ctx, s.claim); err != nil {
			return err
		}
	}
	if err := s.end(ctx, marker, "PREPARE TRANSACTION "+quote(gid)); err != nil {
		return err
	}
	s.store.gids.remember(s.claim.Key, gid)
	return nil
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
	if err := s.resumeRole(ctx); err != nil {
		return err
	}
	steps := make([]step, 0, 4)
	switch write := s.store.markers.write(s.claim, marker); {
	case !s.current:
		if err := s.writeFromOldSnapshot(ctx, write); err != nil {
			return err
		}
	case s.claim.From == "":
		steps = append(steps, write, s.store.markers.checkFresh(s.claim.Key))
	default:
		steps = append(steps, write)
	}
	steps = append(steps, step{sql: "SELECT " + lastCheck, meaning: lastCheckFailure}, step{sql: command, once: true, meaning: endFailure})
	tag, err := pipeline(ctx, s.conn.Conn(), s.store.named, append(steps, s.store.resetSteps()...)...)
	if s.isReset = err == nil; errors.Is(err, errNotReset) && tag != "" {
		s.spoilt, err = true, nil
	}
	// The server reports no error when it rolls back in place of the command.
	if err == nil && tag == "ROLLBACK" {
		return resource.ErrAborted
	}
	return err
}

func endFailure(err error) error {
	if rejectsTransaction(err) {
		return sqlstore.Because(resource.ErrAborted, err)
	}
	return err
}

// writeFromOldSnapshot writes the marker, and then checks the claim on a connection
// that sees the present.
func (s *session) writeFromOldSnapshot(ctx context.Context, write step) error {
	_, err := pipeline(ctx, s.conn.Conn(), s.store.named, write)
	if err != nil && !errors.Is(err, resource.ErrMarked) && !errors.Is(err, resource.ErrAborted) {
		return err
	}
	if refusal := s.store.admit(ctx, s.claim); refusal != nil {
		return refusal
	}
	if errors.Is(err, resource.ErrMarked) {
		// The marker is as the claim wants it, but was not yet so in the snapshot.
		return resource.ErrBusy
	}
	return err
}

// Rollback also releases the connection after Prepare and Commit.
func (s *session) Rollback(ctx context.Context) {
	switch {
	case s.ended.Swap(true):
	case s.spoilt:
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
		release(ctx, s.conn, s.store.reset...)
	}
}
