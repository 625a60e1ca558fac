package work

import (
	"context"
	"errors"
	"slices"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// barred is the marker that refuses work which has not run yet.
var barred = marker(resource.StateRolledBack, detail{
	Reason: &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the work had not been done, and now never will be"},
})

// undone takes the place of the marker of a step that was compensated.
var undone = marker(resource.StateRolledBack, detail{
	Undone: true, Reason: &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the step has been compensated"},
})

// applyDecision commits or rolls back a branch, and reports what the resource then holds. That differs from the
// decision if someone forced the opposite one. A KindAsk to a last agent is handled as a rollback, which the
// agent's own commit may have preceded.
func (w *Worker[Tx]) applyDecision(ctx context.Context, r *protocol.Record) branch.Report {
	commit := r.Kind == protocol.KindCommit
	before, after := fault.BeforeRollback, fault.AfterRollback
	if commit {
		before, after = fault.BeforeCommit, fault.AfterCommit
	}
	holds := w.expire(ctx, r.BranchKey).Holds
	if w.Fault.At(before) {
		return branch.Report{}
	}
	stored, ours, err := w.finish(ctx, r, commit)
	if w.Fault.At(after) {
		return branch.Report{}
	}
	if err == nil && !ours && r.Kind != protocol.KindRollback && stored.State == resource.StateRolledBack {
		err = w.confirmStore(ctx, r)
	}
	if err != nil && !errors.Is(err, resource.ErrStale) {
		return holding(holds, failure(err))
	}
	report := holding(branch.Nothing, w.answerAsStored(stored, err))
	if r.Kind != protocol.KindAsk {
		report.Reply.Results, report.Reply.Reason = nil, nil
	}
	if ours {
		return report
	}
	forced, open, err := w.readForced(ctx, r.BranchKey)
	if err != nil {
		return holding(holds, failure(err))
	}
	if forced != nil && (report.Reply.Outcome == "" || report.Reply.Outcome == forced.Outcome) {
		report.Reply.Outcome, report.Reply.Forced = forced.Outcome, forced
		if open {
			report.Holds, report.Forced = branch.Forced, forced
		}
	}
	return report
}

// finish ends whatever the branch holds, and returns its marker. The result ours says that this call ended the
// branch. The database answers "no such transaction" both after a commit and after a rollback by hand; only the
// marker tells them apart.
func (w *Worker[Tx]) finish(ctx context.Context, r *protocol.Record, commit bool) (stored resource.Marker, ours bool, err error) {
	kind, state := protocol.KindRollback, resource.StateRolledBack
	if commit {
		kind, state = protocol.KindCommit, resource.StateCommitted
	}
	ended := resource.Marker{State: state}
	if !commit {
		ended = barred
	}
	if w.Traits.Stateless {
		return ended, true, w.undo(ctx, r, "", detail{Calls: r.Calls}, kind, ended)
	}
	stored, isReserved := w.readReserved(ctx, r.BranchKey)
	if w.Store().CanPrepare && !isReserved {
		switch err := w.Resource.Finish(ctx, r.BranchKey, commit); {
		case err == nil && commit:
			return ended, true, nil
		case err == nil:
			ours = true
		case !errors.Is(err, resource.ErrNotPrepared):
			return stored, false, err
		}
	}
	// If a slow prepare holds an uncommitted marker, Mark returns ErrBusy. The next try then starts again by
	// rolling back the prepared branch.
	if !isReserved {
		stored, err = w.Resource.Mark(ctx, r.BranchKey, barred)
	}
	if err != nil || stored.State != resource.StateReserved {
		return stored, ours, err
	}
	reserved, err := detailOf(stored)
	if err != nil {
		return stored, false, err
	}
	if commit && reserved.Delegates {
		ended = marker(state, detail{Delegates: true})
	}
	about := *r
	about.ID = reserved.ID
	return ended, true, w.undo(ctx, &about, resource.StateReserved, reserved, kind, ended)
}

// readReserved returns the branch's marker, and whether the branch is a reserved try. That spares the database a
// failing COMMIT PREPARED for every try.
func (w *Worker[Tx]) readReserved(ctx context.Context, key protocol.BranchKey) (resource.Marker, bool) {
	if !w.reserves.Load() {
		return resource.Marker{}, false
	}
	stored, err := w.Resource.Read(ctx, key)
	return stored, err == nil && stored.State == resource.StateReserved
}

// undo runs confirms, cancels or compensations in the transaction that changes the marker's state, so that they
// take effect once. They may wait for business locks, so they use a session and not the finishing connections.
func (w *Worker[Tx]) undo(
	ctx context.Context, r *protocol.Record, from resource.State, done detail, kind protocol.Kind, to resource.Marker,
) error {
	if err := w.Undoing.acquire(ctx); err != nil {
		return err
	}
	defer w.Undoing.release()
	claim := resource.Claim{Key: r.BranchKey, From: from, LockWait: lockWait(r), OnePhase: w.fitOnePhase(done.Calls)}
	err := w.undoIn(ctx, claim, r, done, kind, to)
	if claim.OnePhase && w.declines(done.Calls, err) {
		claim.OnePhase = false
		return w.undoIn(ctx, claim, r, done, kind, to)
	}
	return err
}

func (w *Worker[Tx]) undoIn(
	ctx context.Context, claim resource.Claim, r *protocol.Record, done detail, kind protocol.Kind, to resource.Marker,
) error {
	s, err := w.Resource.Begin(ctx, claim)
	if err != nil {
		return err
	}
	in := &scope.Branch{Namespace: w.Owner.Namespace, Agent: w.Owner.Agent, ID: r.ID, Key: r.BranchKey, Memos: done.Memos}
	if err := w.followUp(ctx, s.Tx(), in, done.Calls, kind); err != nil {
		ctx, cancel := cleanupContext(ctx)
		defer cancel()
		s.Rollback(ctx)
		return err
	}
	return s.Commit(ctx, to)
}

// compensate undoes a step, or bars the step if it has not run. A record without calls means that an operator has
// undone the step by hand. compensate then undoes nothing, and only keeps other copies of the record from doing
// so.
func (w *Worker[Tx]) compensate(ctx context.Context, r *protocol.Record) branch.Report {
	if w.Fault.At(fault.BeforeRollback) {
		return branch.Report{}
	}
	ran, err := w.undoStep(ctx, r)
	switch {
	case w.Fault.At(fault.AfterRollback):
		return branch.Report{}
	case errors.Is(err, resource.ErrStale):
		return acknowledge("", detail{})
	case err != nil:
		return failure(err)
	}
	return acknowledge(protocol.RolledBack, detail{Undone: ran})
}

// undoStep reports whether the step's compensation has run, now or before.
func (w *Worker[Tx]) undoStep(ctx context.Context, r *protocol.Record) (ran bool, err error) {
	if w.Traits.Stateless {
		return true, w.undo(ctx, r, "", detail{Calls: r.Calls}, protocol.KindCompensate, undone)
	}
	stored, err := w.Resource.Mark(ctx, r.BranchKey, barred)
	if err != nil {
		return false, err
	}
	done, err := detailOf(stored)
	switch {
	case err != nil || done.Undone:
		return done.Undone, err
	case stored.State != resource.StateCommitted:
		return false, w.confirmStore(ctx, r)
	case len(r.Calls) == 0:
		return false, w.undo(ctx, r, resource.StateCommitted, detail{}, protocol.KindCompensate, barred)
	}
	// The coordinator may never have got the result. The marker has it.
	calls := slices.Clone(r.Calls)
	for i, call := range calls {
		if call.Result == nil && i < len(done.Results) {
			calls[i].Result = done.Results[i]
		}
	}
	return true, w.undo(ctx, r, resource.StateCommitted, detail{Calls: calls, Memos: done.Memos}, protocol.KindCompensate, undone)
}
