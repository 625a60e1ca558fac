package work

import (
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A shared transaction commits only steps that succeed. A step with any other result is left out and runs alone,
// so that its outcome affects no other step. The steps before it run again without it, so that no step needs a
// savepoint.
const (
	// sharedLockWait and sharedStepTime bound how long one step holds up the others.
	sharedLockWait = 100 * time.Millisecond
	sharedStepTime = 500 * time.Millisecond
)

// Member is a step that may share a transaction.
type Member struct {
	Context context.Context //nolint:containedctx // Each has its own deadline and span.
	Record  *protocol.Record
	// Done is called once: with the report, or with nil if the step must be given to [Worker.Do].
	Done func(*branch.Report)
}

// MayShare reports whether the record is a step whose operation may share a transaction.
func (w *Worker[Tx]) MayShare(r *protocol.Record) bool {
	return r.Kind == protocol.KindStep && !w.cannotShare.Load() && w.Store().check(r) == nil &&
		w.each(r.Calls, func(o Operation[Tx]) bool { return o.Batch && !o.ReadOnly })
}

// Share runs the steps in order, in as few transactions as it can.
func (w *Worker[Tx]) Share(ctx context.Context, members []Member) {
	if w.Starting.acquire(ctx) == nil {
		defer w.Starting.release()
	}
	w.share(ctx, members)
}

func (w *Worker[Tx]) share(ctx context.Context, members []Member) {
	for len(members) > 1 && ctx.Err() == nil {
		before, leftOut, after := w.tryShared(ctx, members)
		for _, m := range leftOut {
			m.Done(nil)
		}
		w.share(ctx, before)
		members = after
	}
	for _, m := range members {
		m.Done(nil)
	}
}

// tryShared tries to commit the steps in one transaction. It returns the steps that must run alone, and the steps
// before and after them that still have to run.
func (w *Worker[Tx]) tryShared(ctx context.Context, members []Member) (before, leftOut, after []Member) {
	first := *members[0].Record
	first.LockWaitMillis = sharedLockWait.Milliseconds()
	s, err := w.session(ctx, &first)
	if err != nil {
		return nil, members[:1], members[1:]
	}
	sharer, can := s.Session.(capability.Sharer)
	keys := make([]protocol.BranchKey, len(members)-1)
	for i, m := range members[1:] {
		keys[i] = m.Record.BranchKey
	}
	var admitted []bool
	w.cannotShare.Store(!can)
	if can {
		admitted, err = sharer.Share(ctx, keys)
	}
	if !can || err != nil {
		s.discard(ctx)
		return nil, members, nil
	}
	var results []detail
	for i, m := range members {
		if i > 0 && (!admitted[i-1] || m.Context.Err() != nil) {
			leftOut = append(leftOut, m)
			continue
		}
		done, err := w.runShared(s, m)
		if err == nil {
			err = sharer.EndStep(ctx)
		}
		if err != nil {
			s.discard(ctx)
			return before, append(leftOut, m), members[i+1:]
		}
		before = append(before, m)
		results = append(results, done)
		if i > 0 {
			sharer.MarkToo(m.Record.BranchKey, marker(resource.StateCommitted, done))
		}
	}
	if w.Fault.At(fault.BeforeCommit) {
		s.discard(ctx)
		err = fault.ErrCrashed
	} else if err = s.Commit(ctx, marker(resource.StateCommitted, results[0])); err == nil && w.Fault.At(fault.AfterCommit) {
		err = fault.ErrCrashed
	}
	if err != nil && !errors.Is(err, fault.ErrCrashed) {
		// The transaction may or may not have committed. Each step runs alone, and learns which from its marker.
		return nil, append(leftOut, before...), nil
	}
	for i, m := range before {
		report := branch.Report{Holds: branch.Nothing}
		if err == nil {
			report.Reply = acknowledge(protocol.Committed, results[i]).Reply
		}
		m.Done(&report)
	}
	return nil, leftOut, nil
}

func (w *Worker[Tx]) runShared(shared *session[Tx], m Member) (detail, error) {
	ctx, cancel := context.WithTimeout(m.Context, sharedStepTime)
	defer cancel()
	s := &session[Tx]{Session: shared.Session, scope: w.scopeOf(m.Record)}
	results, err := w.run(ctx, s, m.Record.Calls)
	if err == nil {
		err = w.followUp(ctx, s.Tx(), &s.scope, s.calls, protocol.KindCommit)
	}
	return detail{Results: results, Later: s.scope.Later, Memos: s.scope.Memos}, err
}
