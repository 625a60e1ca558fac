package work

import (
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func (w *Worker[Tx]) prepare(ctx context.Context, r *protocol.Record) branch.Report {
	s, results, err := w.start(ctx, r)
	if s == nil {
		return w.voteAfter(ctx, r, err, false)
	}
	var below subordinateVote
	if err == nil {
		below, err = s.prepareSubordinate(ctx)
	}
	changed := (r.BothWaves && w.Store().CanPrepare) || below.attempt != "" || w.Traits.Stateless
	if err == nil {
		var own bool
		own, err = s.Changed(ctx)
		changed = changed || own || w.hasTries(s.calls)
	}
	switch {
	case err != nil:
		s.discard(ctx)
	case !changed:
		s.discard(ctx)
		return branch.Report{
			Holds: branch.Nothing,
			Reply: protocol.Record{Kind: protocol.KindVote, Vote: protocol.VoteReadOnly, Results: results},
		}
	default:
		if err = w.makeDurable(ctx, r, s, results, below); err == nil {
			return w.voteYes(results, below.attempt)
		}
	}
	return holding(branch.Nothing, w.voteAfter(ctx, r, err, r.Session != "" || below.attempt != ""))
}

// subordinateVote is a subordinate's yes vote. It is zero for a read-only vote, or if there is no subordinate.
type subordinateVote struct {
	attempt string
	// decides says that the subordinate has a last agent, which must be handed the decision.
	decides bool
	agents  []string
}

func (s *session[Tx]) prepareSubordinate(ctx context.Context) (subordinateVote, error) {
	if s.scope.Subordinate == nil {
		return subordinateVote{}, nil
	}
	result, err := s.scope.Subordinate.Prepare(ctx)
	if err != nil || result.State != protocol.StatePrepared {
		return subordinateVote{}, err
	}
	below := subordinateVote{attempt: result.Attempt}
	for _, b := range result.Branches {
		below.decides = below.decides || (b.LastAgent && b.Via == "")
		below.agents = append(below.agents, b.Agent)
	}
	return below, nil
}

// makeDurable ends the session so that its work can still be committed or rolled back. Tries commit, and are
// confirmed or cancelled later. Any other work is prepared.
func (w *Worker[Tx]) makeDurable(
	ctx context.Context, r *protocol.Record, s *session[Tx], results []json.RawMessage, below subordinateVote,
) error {
	reserves := w.onlyTries(s.calls)
	peers := slices.Clip(r.Peers)
	for _, agent := range below.agents {
		if agent != w.Owner.Agent && agent != protocol.Publisher && !slices.Contains(peers, agent) {
			peers = append(peers, agent)
		}
	}
	if keeper, ok := s.Session.(capability.PeerKeeper); ok {
		keeper.SetPeers(peers)
	}
	var err error
	switch {
	case reserves:
	case !w.Store().CanPrepare:
		err = &Refusal{
			Code:    protocol.ReasonRefused,
			Message: "its resource cannot prepare: give its operations confirm and cancel, or make it the only one that cannot",
		}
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
		err = s.Commit(ctx, marker(resource.StateReserved, detail{
			ID: r.ID, Calls: s.calls, Memos: s.scope.Memos, Peers: peers, Results: results,
			Subordinate: below.attempt, Delegates: below.decides,
		}))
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

// voteAfter answers a prepare that met an error. The parameter spent says that a repeat of the record cannot
// succeed, because work that it builds on is gone.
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

// voteIfPrepared answers a prepare when another connection holds the branch. If a replica is still working on the
// branch, that replica will vote. If the branch is prepared, its vote may have been lost, together with the
// results, which nobody can read before the commit. The attempt then has to run again.
func (w *Worker[Tx]) voteIfPrepared(ctx context.Context, r *protocol.Record) branch.Report {
	recovery, err := w.Resource.Recover(ctx)
	if err != nil {
		return failure(err)
	}
	if !slices.ContainsFunc(recovery.Prepared, func(p resource.Prepared) bool { return p.Key == r.BranchKey && !p.OnePhase }) {
		return branch.Report{}
	}
	return voteNo(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the replica that prepared the branch did not vote"})
}
