package twophase

import (
	"cmp"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxTreeBranches bounds the branches that a result shows of a tree.
const maxTreeBranches = 256

// Result returns the transaction as callers see it, without its timeline and its arguments.
func (t *Tx) Result() protocol.Result { return t.result(false) }

func (t *Tx) result(withArgs bool) protocol.Result {
	r := protocol.Result{
		ID: t.ID, Outcome: cmp.Or(t.Decision, protocol.Pending), Finished: t.applied(), State: t.state(), Reason: t.Reason,
		ResyncCancelled: t.ResyncCancelled, Forgotten: t.Forgotten, WaitForOutcome: t.Wait, Attempt: t.Attempt, Attempts: t.Attempts,
		Ending: t.Ending, Forced: t.Forced, Labels: t.Options.Labels,
		Branches: t.branchResults(withArgs), Started: t.Started, TraceID: kernel.TraceID(t.Trace),
	}
	if t.Decision == protocol.Committed {
		r.CommitID = t.Options.CommitID
	}
	r.ResyncInProgress = !t.ResyncCancelled && t.inResync()
	if t.Damaged {
		r.Outcome = protocol.Damaged
		r.Reason = &protocol.Reason{Code: protocol.ReasonDamage, Message: kernel.Clip(t.describeDamage())}
		if i := slices.IndexFunc(r.Branches, func(b protocol.BranchResult) bool { return b.Damaged }); i >= 0 {
			r.Reason.Agent = r.Branches[i].Agent
		}
	}
	if t.Job != nil {
		r.Job = t.Job.Name
	}
	if t.Superior != nil {
		r.Superior = t.Superior.Agent
	} else if t.role == roleManaged {
		r.Superior = "outside manager"
	}
	return r
}

func (t *Tx) branchResults(withArgs bool) []protocol.BranchResult {
	results := make([]protocol.BranchResult, 0, len(t.Branches))
	for _, b := range t.Branches {
		if b.Agent == "" {
			continue
		}
		result := protocol.BranchResult{
			Agent: b.Agent, State: b.State, LastAgent: b.Last, Results: slices.Clip(b.Results),
			WaitForOutcome: b.Wait, Forced: b.Forced, Damaged: b.Damaged, Error: b.link.failure,
		}
		for i, call := range b.Shown {
			if !withArgs {
				call.Args = nil
			}
			if i == 0 {
				result.Op, result.Args = call.Op, call.Args
			} else {
				result.More = append(result.More, protocol.Branch{Agent: b.Agent, Op: call.Op, Args: call.Args})
			}
		}
		results = append(results, result)
	}
	for _, b := range t.Branches {
		results = append(results, b.Below...)
	}
	for _, child := range t.children {
		results = append(results, resultsBelow(child)...)
	}
	return results[:min(len(results), maxTreeBranches)]
}

// applied reports whether every agent, here and below, has applied the decision.
func (t *Tx) applied() bool {
	return t.Decision != "" &&
		!slices.ContainsFunc(t.Branches, func(b *Branch) bool { return !b.ended() }) &&
		!slices.ContainsFunc(t.children, func(child *Tx) bool { return !child.applied() })
}

func (t *Tx) state() protocol.State {
	switch {
	case !t.applied():
		return t.State
	case t.Decision == protocol.RolledBack:
		return protocol.StateRolledBack
	case slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.State != protocol.StateReadOnly }):
		return protocol.StateCommitted
	}
	return protocol.StateReadOnly
}

// inResync reports whether a decision is overdue at an agent that must learn it.
func (t *Tx) inResync() bool {
	if t.Decision == "" {
		return false
	}
	overdue := t.k.Now.Sub(t.decided) >= t.k.Config.LinkTimeout
	return slices.ContainsFunc(t.children, (*Tx).inResync) || overdue && slices.ContainsFunc(t.Branches, func(b *Branch) bool {
		return !b.ended() && (b.State != protocol.StateRollingBack || b.PresumeNothing)
	})
}

// inDoubt reports whether operators should see the transaction as in doubt. It ignores the brief doubt that every
// handoff has.
func (t *Tx) inDoubt() bool {
	return t.State.InDoubt() && (t.role == roleManaged || t.recovered || t.k.Now.Sub(t.Started) >= t.k.Config.LinkTimeout/4)
}

// Trouble says why the transaction needs attention. The Kind is empty if it needs none.
func (t *Tx) Trouble() (trouble protocol.Trouble) {
	at := slices.IndexFunc(t.Branches, func(b *Branch) bool { return !b.ended() })
	switch {
	case t.isArchived() || t.Forgotten:
		return trouble
	case t.Damaged:
		trouble.Kind, trouble.Cause, at = protocol.TroubleDamaged, kernel.Clip(t.describeDamage()), -1
	case t.inDoubt():
		trouble.Kind = protocol.TroubleInDoubt
		at = slices.Index(t.Branches, t.lastAgent())
	case t.inResync():
		trouble.Kind = protocol.TroubleResync
	default:
		return trouble
	}
	if at >= 0 {
		trouble.Agent, trouble.Cause = t.Branches[at].Agent, t.Branches[at].link.failure
	}
	trouble.Example, trouble.Oldest = t.ID, t.Started
	return trouble
}

// Each calls visit for the transactions that own their ids. If open is set, it skips those that have finished or
// were forgotten. If managed is set, it skips those that do not wait for an outside manager.
func (m *Machine) Each(open, managed bool, visit func(*Tx)) {
	for _, t := range m.ids {
		switch {
		case open && (t.isArchived() || t.Forgotten):
		case managed && (t.role != roleManaged || (t.State != protocol.StatePrepared && t.Forced == nil && !t.Damaged)):
		default:
			visit(t)
		}
	}
}

// Count adds the numbers of unfinished, damaged and in-doubt transactions to the status.
func (m *Machine) Count(status *protocol.ShardStatus) {
	for _, t := range m.ids {
		if t.isArchived() || t.Forgotten {
			continue
		}
		status.Unfinished++
		if t.Damaged {
			status.Damaged++
		}
		if t.inDoubt() {
			status.InDoubt++
			if status.OldestInDoubt.IsZero() || t.Started.Before(status.OldestInDoubt) {
				status.OldestInDoubt = t.Started
			}
		}
	}
}
