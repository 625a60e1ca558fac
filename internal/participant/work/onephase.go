package work

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// commitOnePhase runs a last agent's branch or a saga's step. The local commit is
// the decision.
func (w *Worker[Tx]) commitOnePhase(ctx context.Context, r *protocol.Record) branch.Report {
	s, results, err := w.start(ctx, r)
	if s == nil {
		return w.answerAfter(ctx, r, err, false)
	}
	var below subordinateVote
	if err == nil {
		below, err = s.prepareSubordinate(ctx)
	}
	spent := r.Session != "" || below.attempt != ""
	if err == nil && below.decides {
		if err = w.makeDurable(ctx, r, s, results, below); err == nil {
			return w.voteYes(results, below.attempt)
		}
		return holding(branch.Nothing, w.answerAfter(ctx, r, err, spent))
	}
	if err == nil {
		err = w.followUp(ctx, s.Tx(), &s.scope, s.calls, protocol.KindCommit)
	}
	if err == nil && w.Fault.At(fault.BeforeCommit) {
		err = fault.ErrCrashed
	}
	done := detail{Results: results, Subordinate: below.attempt, Later: s.scope.Later}
	if r.Kind == protocol.KindStep {
		done.Memos = s.scope.Memos
	}
	if err != nil {
		s.discard(ctx)
	} else if err = s.Commit(ctx, marker(resource.StateCommitted, done)); err == nil && w.Fault.At(fault.AfterCommit) {
		err = fault.ErrCrashed
	}
	if err != nil {
		return holding(branch.Nothing, w.answerAfter(ctx, r, err, spent))
	}
	return holding(branch.Nothing, acknowledge(protocol.Committed, done))
}

func acknowledge(outcome protocol.Outcome, d detail) branch.Report {
	reply := protocol.Record{
		Kind: protocol.KindAck, Outcome: outcome, Results: d.Results, Reason: d.Reason,
		Subordinate: d.Subordinate, Later: d.Later, Undone: d.Undone,
	}
	if d.Delegates {
		reply.Vote = protocol.VoteYes
	}
	return branch.Report{Reply: reply}
}

// answerAfter answers a one-phase commit that met an error. A refusal is stored before it is sent, because another
// copy of the record could otherwise still commit. If such a copy came first, the answer is what that copy stored.
func (w *Worker[Tx]) answerAfter(ctx context.Context, r *protocol.Record, err error, spent bool) branch.Report {
	switch {
	case errors.Is(err, fault.ErrCrashed), errors.Is(err, resource.ErrBusy) && !spent:
		return branch.Report{}
	case errors.Is(err, resource.ErrStale):
		return acknowledge("", detail{})
	case errors.Is(err, resource.ErrMarked):
		return w.answerAsStored(w.Resource.Read(ctx, r.BranchKey))
	}
	// A confirm may be the first to need a session that can be prepared. Remember that, so that the retry gets
	// one.
	w.declines(r.Calls, err)
	reason := w.reasonFor(err)
	isTransient := reason.Code == protocol.ReasonFailed || (reason.Code == protocol.ReasonConflict && r.Kind == protocol.KindStep)
	if r.Insist || (isTransient && !spent) {
		return failure(err)
	}
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	return w.answerAsStored(w.Resource.Mark(ctx, r.BranchKey, marker(resource.StateRolledBack, detail{Reason: reason})))
}

func (w *Worker[Tx]) answerAsStored(stored resource.Marker, err error) branch.Report {
	if errors.Is(err, resource.ErrStale) {
		return acknowledge("", detail{})
	}
	var d detail
	if err == nil {
		d, err = detailOf(stored)
	}
	switch {
	case err != nil:
		return failure(err)
	case stored.State == resource.StateReserved:
		return w.voteYes(d.Results, d.Subordinate)
	case stored.State == resource.StateCommitted:
		return acknowledge(protocol.Committed, d)
	}
	return acknowledge(protocol.RolledBack, d)
}
