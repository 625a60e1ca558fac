package engine

import (
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxListedSteps is how many steps a list shows with their order, which can take room in the square of that.
const maxListedSteps = 32

// Summary is a result as lists show it.
func Summary(r protocol.Result) protocol.Result {
	r.Timeline, r.Branches, r.Steps = nil, slices.Clone(r.Branches), slices.Clone(r.Steps)
	if len(r.Steps) > maxListedSteps {
		r = format.ShrunkResult(r)
	}
	r.CommitID = kernel.Clip(r.CommitID)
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
	e.k.Now = now
	var results []protocol.Result
	attempts := slices.Concat(e.transactions.Selected(filter), e.sagas.Selected(filter))
	attempts = slices.DeleteFunc(attempts, func(attempt string) bool { return filter.Cursor != "" && attempt >= filter.Cursor })
	slices.Sort(attempts)
	for _, attempt := range slices.Backward(attempts) {
		var result protocol.Result
		if t := e.transactions.ByAttempt(attempt); t != nil {
			result = t.Result()
		} else {
			result = e.sagas.ByAttempt(attempt).Result()
		}
		if Selects(filter, result) {
			results = append(results, Summary(result))
		}
		if len(results) > filter.Limit {
			break
		}
	}
	e.k.Emit(e.k.Written(), &kernel.Listing{To: reply, Filter: filter, Results: results})
}

// Status counts what is in memory.
func (e *Engine) Status(now time.Time) protocol.ShardStatus {
	e.k.Now = now
	status := protocol.ShardStatus{Shard: e.k.Config.Shard, Journal: e.k.Journal(), Epoch: e.k.Epoch(), Alarm: e.k.Alarm(), Outcomes: maps.Clone(e.k.Outcomes)}
	e.transactions.Count(&status)
	e.sagas.Count(&status)
	return status
}
