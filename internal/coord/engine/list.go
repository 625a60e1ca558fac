package engine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Summary is a result as lists show it.
func Summary(r protocol.Result) protocol.Result {
	r.Timeline, r.Branches, r.Steps = nil, slices.Clone(r.Branches), slices.Clone(r.Steps)
	r.CommitID = clip(r.CommitID)
	for i := range r.Branches {
		r.Branches[i].Results = nil
	}
	for i := range r.Steps {
		r.Steps[i].Result = nil
	}
	return r
}

// Selects reports whether a result passes the filter's outcome and agent.
func Selects(filter protocol.Filter, r protocol.Result) bool {
	return (filter.Outcome == "" || filter.Outcome == r.Outcome) && (filter.Agent == "" ||
		slices.ContainsFunc(r.Branches, func(b protocol.BranchResult) bool { return b.Agent == filter.Agent }) ||
		slices.ContainsFunc(r.Steps, func(s protocol.StepResult) bool { return s.Agent == filter.Agent }))
}

// List gives a page of the transactions in memory, newest first, once all that it
// shows is durable. The driver merges it with the archive's.
func (e *Engine) List(now time.Time, filter protocol.Filter, reply string) {
	e.now = now
	var results []protocol.Result
	for _, attempt := range slices.Backward(e.candidates(filter)) {
		var result protocol.Result
		if t := e.attempts[attempt]; t != nil {
			result = e.result(t)
		} else {
			result = e.sagaResult(e.sagas[attempt])
		}
		if Selects(filter, result) {
			results = append(results, Summary(result))
		}
		if len(results) > filter.Limit {
			break
		}
	}
	e.emit(e.outbox.written, &Listing{To: reply, Filter: filter, Results: results})
}

// candidates gives, in order, the attempts that pass all of the filter but its outcome and agent.
func (e *Engine) candidates(filter protocol.Filter) []string {
	var attempts []string
	open, below := filter.Unfinished || filter.Attention || filter.Managed, cmp.Or(filter.Cursor, "~")
	for _, t := range e.ids {
		switch {
		case t.Attempt >= below, open && (t.archived || t.Forgotten):
		case filter.Attention && !t.Damaged && !e.inResync(t) && !e.inDoubt(t):
		case filter.Managed && (!t.Managed || (t.State != protocol.StatePrepared && t.Forced == nil && !t.Damaged)):
		default:
			attempts = append(attempts, t.Attempt)
		}
	}
	for _, s := range e.sagas {
		if s.attempt < below && !filter.Managed && (!open || !s.Ended || s.isDamaged()) && (!filter.Attention || s.isStuck() || s.isDamaged()) {
			attempts = append(attempts, s.attempt)
		}
	}
	slices.Sort(attempts)
	return attempts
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
	for _, s := range e.sagas {
		if !s.Ended || s.isDamaged() {
			status.Unfinished++
		}
		if s.isDamaged() {
			status.Damaged++
		}
		if s.isStuck() {
			status.Stuck++
		}
	}
	return status
}
