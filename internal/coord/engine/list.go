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

// maxListedSteps is the most steps for which a list shows the order among them. The size of that order can grow with
// the square of the number of steps.
const maxListedSteps = 32

// Summary returns a result in the short form that lists show.
func Summary(r protocol.Result) protocol.Result {
	r = format.Brief(r)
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

// Search is a filter with its index terms and its range of attempts worked out.
type Search struct {
	protocol.Filter
	Terms []format.Term
	// From and Below bound the names of the attempts. From is inclusive, and Below is exclusive.
	From, Below string
}

// NewSearch returns the Search for a filter.
func NewSearch(filter protocol.Filter) Search {
	// An attempt's name starts with its time.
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

// NeedsTrouble reports whether the search matches only work that needs attention.
func (s Search) NeedsTrouble() bool { return s.Attention || s.InDoubt || s.Stuck || s.Trouble != "" }

// IsOpen reports whether the search matches only unfinished work.
func (s Search) IsOpen() bool { return s.Unfinished || s.Managed || s.NeedsTrouble() }

// Selects reports whether a result matches the search's outcome, id prefix and terms.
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

// selectsTrouble reports whether t is trouble of the kind and the group that the search asks for.
func (s Search) selectsTrouble(t protocol.Trouble, groups *trouble.Groups) bool {
	if t.Kind == "" || (s.InDoubt && t.Kind != protocol.TroubleInDoubt) || (s.Stuck && t.Kind != protocol.TroubleStuck) {
		return false
	}
	return s.Trouble == "" || groups.Key(t) == s.Trouble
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

// List emits a page of the transactions and sagas in memory, newest first, once everything on the page is durable. The
// driver merges the page with results from the archive.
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
		if search.NeedsTrouble() && !search.selectsTrouble(w.Trouble(), &groups) {
			return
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

// maxExamined bounds the results that one page of a search examines, and so the time for which it blocks the shard.
const maxExamined = 20_000

// Trouble returns the work that needs attention, in groups.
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

// Status returns the shard's status, with counts of the work in memory.
func (e *Engine) Status(now time.Time) protocol.ShardStatus {
	e.k.Now = now
	status := protocol.ShardStatus{
		Shard: e.k.Config.Shard, Journal: e.k.Journal(), Epoch: e.k.Epoch(),
		Alarm: e.k.Alarm(), Outcomes: maps.Clone(e.k.Outcomes),
	}
	e.transactions.Count(&status)
	e.sagas.Count(&status)
	return status
}
