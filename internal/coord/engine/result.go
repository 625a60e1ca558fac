package engine

import (
	"cmp"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxTreeBranches bounds the branches that a result shows of a tree.
const maxTreeBranches = 256

func (e *Engine) result(t *Tx) protocol.Result {
	r := protocol.Result{
		ID: t.ID, Outcome: cmp.Or(t.Decision, protocol.Pending), Finished: t.applied(), State: t.state(), Reason: t.Reason,
		ResyncCancelled: t.ResyncCancelled, Forgotten: t.Forgotten, WaitForOutcome: t.Wait, Attempt: t.Attempt, Attempts: t.Attempts,
		Ending: t.Ending, Forced: t.Forced, Branches: e.branchResults(t), Started: t.Started, TraceID: traceID(t.Trace),
	}
	if t.Decision == protocol.Committed {
		r.CommitID = t.Options.CommitID
	}
	r.ResyncInProgress = !t.ResyncCancelled && e.inResync(t)
	if t.Damaged {
		r.Outcome = protocol.Damaged
		r.Reason = &protocol.Reason{Code: protocol.ReasonDamage, Message: clip(e.describeDamage(t))}
		if i := slices.IndexFunc(r.Branches, func(b protocol.BranchResult) bool { return b.Damaged }); i >= 0 {
			r.Reason.Agent = r.Branches[i].Agent
		}
	}
	if t.Job != nil {
		r.Job = t.Job.Name
	}
	if t.Superior != nil {
		r.Superior = t.Superior.Agent
	} else if t.Managed {
		r.Superior = "outside manager"
	}
	return r
}

func traceID(trace protocol.Trace) string {
	const start, end = len("00-"), len("00-") + 32
	if len(trace.Traceparent) < end {
		return ""
	}
	return trace.Traceparent[start:end]
}

func (e *Engine) branchResults(t *Tx) []protocol.BranchResult {
	results := make([]protocol.BranchResult, 0, len(t.Branches))
	for _, b := range t.Branches {
		if b.Agent == "" {
			continue
		}
		results = append(results, protocol.BranchResult{
			Agent: b.Agent, State: b.State, LastAgent: b.Last, Results: slices.Clip(b.Results),
			WaitForOutcome: b.Wait, Forced: b.Forced, Damaged: b.Damaged, Error: b.link.failure,
		})
	}
	for _, b := range t.Branches {
		results = append(results, b.Below...)
	}
	for _, child := range t.children {
		results = append(results, e.resultsBelow(child)...)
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
func (e *Engine) inResync(t *Tx) bool {
	if t.Decision == "" {
		return false
	}
	overdue := e.now.Sub(t.decided) >= e.config.LinkTimeout
	return slices.ContainsFunc(t.children, e.inResync) || overdue && slices.ContainsFunc(t.Branches, func(b *Branch) bool {
		return !b.ended() && (b.State != protocol.StateRollingBack || b.PresumeNothing)
	})
}
