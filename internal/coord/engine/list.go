package engine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/saga"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/twophase"
	"github.com/syncpoint-go/syncpoint/internal/wire/trouble"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxListedSteps is how many steps a list shows with their order, which can take room in the square of that.
const maxListedSteps = 32

// Summary is a result as lists show it.
func Summary(r protocol.Result) protocol.Result {
	if r = format.Brief(r); len(r.Steps) > maxListedSteps {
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

// Search is a filter that is ready for use.
type Search struct {
	protocol.Filter
	Terms []format.Term
	// From and Below bound the attempts, as texts.
	From, Below string
}

// NewSearch works out the terms and the bounds.
func NewSearch(filter protocol.Filter) Search {
	// An attempt starts with its time.
	bound := func(at time.Time) string {
		const latest = 1<<48 - 1
		ms := min(max(0, at.UnixMilli()), latest)
		return fmt.Sprintf("%08x-%04x-0000-0000-000000000000", ms>>16, ms&0xffff)
	}
	s := Search{Filter: filter, Terms: format.TermsOf(filter), From: bound(filter.Since), Below: cmp.Or(filter.Cursor, uuid.Max.String())}
	if !filter.Until.IsZero() {
		s.Below = min(s.Below, bound(filter.Until))
	}
	return s
}

// NeedsTrouble reports whether only what needs attention can pass.
func (s Search) NeedsTrouble() bool { return s.Attention || s.InDoubt || s.Stuck || s.Trouble != "" }

// IsOpen reports whether nothing that has finished can pass.
func (s Search) IsOpen() bool { return s.Unfinished || s.Managed || s.NeedsTrouble() }

// Selects reports whether a result has the outcome, the prefix and the terms.
func (s Search) Selects(r *protocol.Result) bool {
	if (s.Outcome != "" && s.Outcome != r.Outcome) || !strings.HasPrefix(r.ID, s.IDPrefix) {
		return false
	}
	var has []format.Term
	if len(s.Terms) > 0 {
		has = format.AppendTerms(nil, r)
	}
	return !slices.ContainsFunc(s.Terms, func(term format.Term) bool { return !slices.Contains(has, term) })
}

// work is a transaction or a saga.
type work interface {
	Result() protocol.Result
	Trouble() protocol.Trouble
}

func (e *Engine) each(s Search, visit func(attempt, id string, w work)) {
	e.transactions.Each(s.IsOpen(), s.Managed, func(t *twophase.Tx) { visit(t.Attempt, t.ID, t) })
	if !s.Managed {
		e.sagas.Each(s.IsOpen(), func(attempt string, saga *saga.Saga) { visit(attempt, saga.ID, saga) })
	}
}

// List gives a page of the transactions in memory, newest first, once all that it
// shows is durable. The driver merges it with the archive's.
func (e *Engine) List(now time.Time, filter protocol.Filter, reply string) {
	e.k.Now = now
	type candidate struct {
		attempt string
		work
	}
	var candidates []candidate
	var groups trouble.Groups
	search := NewSearch(filter)
	e.each(search, func(attempt, id string, w work) {
		if attempt < search.From || attempt >= search.Below || !strings.HasPrefix(id, filter.IDPrefix) {
			return
		}
		if search.NeedsTrouble() {
			t := w.Trouble()
			if t.Kind == "" || (filter.InDoubt && t.Kind != protocol.TroubleInDoubt) || (filter.Stuck && t.Kind != protocol.TroubleStuck) ||
				(filter.Trouble != "" && groups.Key(t) != filter.Trouble) {
				return
			}
		}
		candidates = append(candidates, candidate{attempt, w})
	})
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.attempt, a.attempt) })
	listing := &kernel.Listing{To: reply, Filter: filter}
	for i, c := range candidates {
		if result := c.Result(); search.Selects(&result) {
			listing.Results = append(listing.Results, Summary(result))
		}
		if len(listing.Results) > filter.Limit {
			break
		}
		if i == maxExamined {
			listing.Horizon = c.attempt
			break
		}
	}
	e.k.Emit(e.k.Written(), listing)
}

// maxExamined bounds the time for which one page of a search holds up the shard.
const maxExamined = 20_000

// Trouble gives what needs attention, in groups.
func (e *Engine) Trouble(now time.Time) []protocol.Trouble {
	e.k.Now = now
	var groups trouble.Groups
	e.each(Search{Filter: protocol.Filter{Attention: true}}, func(_, _ string, w work) {
		if t := w.Trouble(); t.Kind != "" {
			groups.Add(t)
		}
	})
	return groups.Sorted()
}

// Status counts what is in memory.
func (e *Engine) Status(now time.Time) protocol.ShardStatus {
	e.k.Now = now
	status := protocol.ShardStatus{Shard: e.k.Config.Shard, Journal: e.k.Journal(), Epoch: e.k.Epoch(), Alarm: e.k.Alarm(), Outcomes: maps.Clone(e.k.Outcomes)}
	e.transactions.Count(&status)
	e.sagas.Count(&status)
	return status
}
