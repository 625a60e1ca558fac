package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// limitLockWait bounds a transaction's waits for locks by $1.
const limitLockWait = "SELECT set_config('lock_timeout', $1, true), " + commitDurably

func milliseconds(d time.Duration) string {
	return strconv.FormatInt(sqlstore.RoundUp(d, time.Millisecond, math.MaxInt32), 10)
}

var errEndedByOperation = fmt.Errorf("%w: an operation ended the transaction", resource.ErrAborted)

// runSteps runs steps in a session's transaction, and stops at the first that fails.
type runSteps func(ctx context.Context, steps ...step) error

// transaction is the part of a session that is the same for every driver.
//
// It writes its marker last, so that until then it has an id only if an operation has changed
// something. An advisory lock holds the claim meanwhile, and stays with the transaction when
// that is prepared.
type transaction struct {
	store *store
	claim resource.Claim
	// current says that each statement sees all that was committed before it.
	current bool
	// forced says that begin found a forced decision.
	forced bool
	// role is the one that the transaction began with.
	role string
	// resets says that the session ends with a reset of its connection.
	resets bool
	ended  atomic.Bool

	// What operations were seen to do.
	wrote      bool
	statements []string
	failure    error
	// mustDiscard reports that the connection must not serve another session.
	mustDiscard bool
	// maySetRole reports that a statement may have switched to another role.
	maySetRole bool
	// shared is set if several steps share the transaction.
	shared *sharing
}

// takeClaim is the first thing that the transaction does.
func (s *transaction) takeClaim(ctx context.Context, send link) error {
	type row struct{ branch, value string }
	var (
		markers, key     = s.store.markers, s.claim.Key
		locked           bool
		rows             []row
		state, watermark string
	)
	err := send(ctx,
		ask(limitLockWait+", pg_try_advisory_xact_lock($2), current_setting('role'), "+isCurrent,
			milliseconds(cmp.Or(s.claim.Probe, s.claim.LockWait)), markers.claimLock(key)).
			into(nil, nil, nil, &locked, &s.role, &s.current),
		// A statement of its own, so that its snapshot is taken after the lock.
		collect(ask(markers.lookIfCurrent, markers.key(key, key.Branch+capability.ForcedSuffix)...), &rows,
			func(r *row) []any { return []any{&r.branch, &r.value} }))
	for _, r := range rows {
		switch r.branch {
		case "":
			watermark = r.value
		case key.Branch:
			state = r.value
		case key.Branch + capability.ForcedSuffix:
			s.forced = true
		}
	}
	switch {
	case isConflict(err):
		return sqlstore.Because(resource.ErrConflict, err)
	case err != nil:
		return err
	case !locked:
		return resource.ErrBusy
	case !s.current:
		return s.store.admit(ctx, s.claim)
	}
	return sqlstore.Admit(s.claim, resource.State(state), watermark)
}

// Unforced implements [capability.Unforced].
func (s *transaction) Unforced() bool { return s.current && !s.forced }

// SetPeers implements [capability.PeerKeeper].
func (s *transaction) SetPeers(peers []string) { s.claim.Peers = peers }

// noteStatement records a statement for Changed. A single word is the name of a prepared statement whose
// text is unknown, so it counts as a write.
func (s *transaction) noteStatement(sql string) {
	if !s.ended.Load() {
		s.noteResidue(sql)
	}
	switch {
	case s.ended.Load() || s.wrote:
	case !strings.ContainsAny(sql, " \t\r\n("):
		s.wrote = true
	default:
		s.statements = append(s.statements, sql)
	}
}

// noteFailure keeps an error that would explain an abort that the operation kept quiet about.
func (s *transaction) noteFailure(err error) {
	if c := code(err); c != "" && c != codeInFailedTx {
		s.failure = err
	}
}

// changed is Changed for a transaction that is alive.
func (s *transaction) changed(ctx context.Context, send link) (bool, error) {
	if s.wrote {
		return true, nil
	}
	read, err := onlyRead(ctx, send, s.statements)
	s.wrote, s.statements = !read, nil
	return s.wrote, err
}

// prepare calls end with the PREPARE TRANSACTION command.
func (s *transaction) prepare(ctx context.Context, marker resource.Marker, end func(context.Context, resource.Marker, string) error) error {
	if !s.store.server.Load().canPrepare {
		return fmt.Errorf("%w: set max_prepared_transactions above zero to prepare", errors.ErrUnsupported)
	}
	gid, hasPeers := s.store.gids.format(s.claim.Key, s.claim.Peers)
	if !hasPeers {
		if err := s.store.notePeers(ctx, s.claim); err != nil {
			return err
		}
	}
	if err := end(ctx, marker, "PREPARE TRANSACTION "+quote(gid)); err != nil {
		return err
	}
	s.store.gids.remember(s.claim.Key, gid)
	return nil
}

// lastSteps gives the steps that must come just before the commit or the prepare. Once they have
// run, the marker is written and the claim still holds.
func (s *transaction) lastSteps(ctx context.Context, run runSteps, marker resource.Marker) ([]step, error) {
	if err := s.resumeRole(ctx, run); err != nil {
		return nil, err
	}
	write, check := s.store.markers.write(s.claim, marker), step{sql: "SELECT " + lastCheck, meaning: lastCheckFailure}
	steps, err := s.sharedSteps()
	if s.claim.Probe > 0 {
		steps = append(steps, step{
			sql:     "SELECT set_config('lock_timeout', $1, true)",
			args:    texts(milliseconds(s.claim.LockWait)),
			meaning: endFailure,
		})
	}
	switch {
	case !s.current:
		return []step{check}, s.writeFromOldSnapshot(ctx, run, append(steps, write))
	case s.claim.From == "":
		return append(steps, write, s.store.markers.checkFresh(s.claim.Key), check), err
	}
	return append(steps, write, check), err
}

func endFailure(err error) error {
	if rejectsTransaction(err) {
		return sqlstore.Because(resource.ErrAborted, err)
	}
	return err
}

// writeFromOldSnapshot writes the marker, and then checks the claim on a connection
// that sees the present.
func (s *transaction) writeFromOldSnapshot(ctx context.Context, run runSteps, write []step) error {
	err := run(ctx, write...)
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
