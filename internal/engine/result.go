package engine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxTreeBranches bounds the branches that a result shows of a tree.
const maxTreeBranches = 256

func (e *Engine) result(t *Tx) protocol.Result {
	r := protocol.Result{
		ID: t.ID, Outcome: cmp.Or(t.Decision, protocol.Pending), Finished: t.applied(), State: t.state(), Reason: t.Reason,
		ResyncCancelled: t.ResyncCancelled, WaitForOutcome: t.Wait, Attempt: t.Attempt, Attempts: t.Attempts,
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

// Summary is a result as lists show it.
func Summary(r protocol.Result) protocol.Result {
	r.Timeline, r.Branches = nil, slices.Clone(r.Branches)
	r.CommitID = clip(r.CommitID)
	for i := range r.Branches {
		r.Branches[i].Results = nil
	}
	return r
}

// Selects reports whether a result passes the filter's outcome and agent.
func Selects(filter protocol.Filter, r protocol.Result) bool {
	return (filter.Outcome == "" || filter.Outcome == r.Outcome) &&
		(filter.Agent == "" || slices.ContainsFunc(r.Branches, func(b protocol.BranchResult) bool { return b.Agent == filter.Agent }))
}

// List gives a page of the transactions in memory, newest first, once all that it
// shows is durable. The driver merges it with the archive's.
func (e *Engine) List(now time.Time, filter protocol.Filter, reply string) {
	e.now = now
	var results []protocol.Result
	open := filter.Unfinished || filter.Attention || filter.Managed
	for _, t := range slices.Backward(e.transactions()) {
		if e.ids[t.ID] != t || (filter.Cursor != "" && t.Attempt >= filter.Cursor) || (open && (t.archived || t.Forgotten)) ||
			(filter.Attention && !e.needsAttention(t)) ||
			(filter.Managed && (!t.Managed || (t.State != protocol.StatePrepared && t.Forced == nil && !t.Damaged))) {
			continue
		}
		if result := e.result(t); Selects(filter, result) {
			results = append(results, Summary(result))
		}
		if len(results) > filter.Limit {
			break
		}
	}
	e.emit(e.outbox.written, &Listing{To: reply, Filter: filter, Results: results})
}

func (e *Engine) needsAttention(t *Tx) bool {
	return t.Damaged || e.inResync(t) || e.inDoubt(t)
}

// inDoubt leaves out the moment of doubt that every handoff has.
func (e *Engine) inDoubt(t *Tx) bool {
	return t.State.InDoubt() && (t.Managed || t.recovered || e.now.Sub(t.Started) >= e.config.LinkTimeout/4)
}

// Status counts what is in memory.
func (e *Engine) Status(now time.Time) protocol.ShardStatus {
	e.now = now
	status := protocol.ShardStatus{
		Shard: e.config.Shard, Journal: e.history.Journal, Epoch: e.outbox.position.Epoch,
		Alarm: e.history.Alarm, Outcomes: maps.Clone(e.outcomes),
	}
	for _, t := range e.ids {
		if t.archived || t.Forgotten {
			continue
		}
		status.Unfinished++
		if t.Damaged {
			status.Damaged++
		}
		if e.inDoubt(t) {
			status.InDoubt++
			if status.OldestInDoubt.IsZero() || t.Started.Before(status.OldestInDoubt) {
				status.OldestInDoubt = t.Started
			}
		}
	}
	return status
}
