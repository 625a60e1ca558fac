package work

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/branch"
	"github.com/syncpoint-go/syncpoint/internal/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func (w *Worker[Tx]) prepare(ctx context.Context, r *protocol.Record) branch.Report {
	s, err := w.session(ctx, r)
	if err != nil {
		return w.voteAfter(ctx, r, err, false)
	}
	results, err := w.run(ctx, s, r.Calls)
	var below ballot
	if err == nil {
		below, err = s.prepareSubordinate(ctx)
	}
	changed := r.BothWaves || below.attempt != "" || w.Traits.Stateless
	if err == nil {
		var own bool
		own, err = s.Changed(ctx)
		changed = changed || own || w.hasTries(s)
	}
	switch {
	case err != nil:
		s.discard(ctx)
	case !changed:
		s.discard(ctx)
		return branch.Report{Holds: branch.Nothing, Reply: protocol.Record{Kind: protocol.KindVote, Vote: protocol.VoteReadOnly, Results: results}}
	default:
		if err = w.makeDurable(ctx, r, s, results, below); err == nil {
			return w.voteYes(results, below.attempt)
		}
	}
	return holding(branch.Nothing, w.voteAfter(ctx, r, err, r.Session != "" || below.attempt != ""))
}

func (w *Worker[Tx]) hasTries(s *session[Tx]) bool {
	return slices.ContainsFunc(s.calls, func(call protocol.Invocation) bool {
		operation, _ := w.Operation(call.Op)
		return operation.Cancel != nil
	})
}

// ballot is a subordinate's yes. It is zero for a read-only vote, or no subordinate.
type ballot struct {
	attempt string
	// decides says that it has a last agent, which must be handed the decision.
	decides bool
}

func (s *session[Tx]) prepareSubordinate(ctx context.Context) (ballot, error) {
	if s.scope.Subordinate == nil {
		return ballot{}, nil
	}
	result, err := s.scope.Subordinate.Prepare(ctx)
	if err != nil || result.State != protocol.StatePrepared {
		return ballot{}, err
	}
	decides := slices.ContainsFunc(result.Branches, func(b protocol.BranchResult) bool { return b.LastAgent && b.Via == "" })
	return ballot{attempt: result.Attempt, decides: decides}, nil
}

// makeDurable ends the session so that it can still go either way. Tries commit, and
// are confirmed or cancelled later. Any other work is prepared.
func (w *Worker[Tx]) makeDurable(ctx context.Context, r *protocol.Record, s *session[Tx], results []json.RawMessage, below ballot) error {
	reserves := w.onlyTries(s)
	var err error
	switch {
	case reserves:
	case !w.Traits.CanPrepare:
		err = &Refusal{Code: protocol.ReasonRefused, Message: "its resource cannot prepare: give its operations confirm and cancel, or make it the only one that cannot"}
	default:
		if err = w.checkNotForced(ctx, s, r.BranchKey); err == nil {
			err = w.followUp(ctx, s.Tx(), &s.scope, s.calls, protocol.KindCommit)
		}
	}
	if err == nil && w.Instance != "" {
		_, err = w.Resource.Mark(ctx, beside(r.BranchKey, ownerSuffix), marker(resource.StateNote, detail{Instance: w.Instance}))
	}
	if err == nil && w.Fault.At(fault.BeforePrepare) {
		err = fault.ErrCrashed
	}
	switch {
	case err != nil:
		s.discard(ctx)
		return err
	case reserves:
		w.reserves.Store(true)
		err = s.Commit(ctx, marker(resource.StateReserved, detail{ID: r.ID, Calls: s.calls, Peers: r.Peers, Results: results, Subordinate: below.attempt, Delegates: below.decides}))
	case below.decides:
		err = s.Prepare(ctx, marker(resource.StateCommitted, detail{Delegates: true}))
	default:
		err = s.Prepare(ctx, resource.Marker{State: resource.StateCommitted})
	}
	if err == nil && w.Fault.At(fault.AfterPrepare) {
		return fault.ErrCrashed
	}
	return err
}

func (w *Worker[Tx]) voteYes(results []json.RawMessage, subordinate string) branch.Report {
	report := branch.Report{Holds: branch.Prepared, Reply: protocol.Record{
		Kind: protocol.KindVote, Vote: protocol.VoteYes, Results: results, Reliable: w.Instance == "", Subordinate: subordinate,
	}}
	if w.Traits.Stateless {
		report.Holds = branch.Nothing
	}
	return report
}

func voteNo(reason *protocol.Reason) branch.Report {
	return branch.Report{Reply: protocol.Record{Kind: protocol.KindVote, Vote: protocol.VoteNo, Reason: reason}}
}

// voteAfter answers a prepare that met an error. Spent says that the same record
// cannot succeed later, as work that it builds on is gone.
func (w *Worker[Tx]) voteAfter(ctx context.Context, r *protocol.Record, err error, spent bool) branch.Report {
	switch {
	case errors.Is(err, resource.ErrStale):
		return voteNo(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: err.Error()})
	case errors.Is(err, resource.ErrMarked):
		return w.voteAsStored(ctx, r)
	case errors.Is(err, resource.ErrBusy) && !spent:
		return w.voteIfPrepared(ctx, r)
	}
	reason := w.reasonFor(err)
	if reason.Code == protocol.ReasonFailed && !spent {
		return failure(err)
	}
	return voteNo(reason)
}

func (w *Worker[Tx]) voteAsStored(ctx context.Context, r *protocol.Record) branch.Report {
	stored, err := w.Resource.Read(ctx, r.BranchKey)
	if err != nil {
		return failure(err)
	}
	if stored.State != resource.StateReserved {
		return voteNo(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the branch has already ended"})
	}
	d, err := detailOf(stored)
	if err != nil {
		return failure(err)
	}
	return w.voteYes(d.Results, d.Subordinate)
}

// voteIfPrepared answers when someone else holds the branch. If that is a replica at
// work, it will vote. If the branch is prepared, its vote may be lost, and with it the
// results, which nobody can read before the commit: the attempt has to run again.
func (w *Worker[Tx]) voteIfPrepared(ctx context.Context, r *protocol.Record) branch.Report {
	recovery, err := w.Resource.Recover(ctx)
	if err != nil {
		return failure(err)
	}
	if !slices.ContainsFunc(recovery.Prepared, func(p resource.Prepared) bool { return p.Key == r.BranchKey }) {
		return branch.Report{}
	}
	return voteNo(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the replica that prepared the branch did not vote"})
}
