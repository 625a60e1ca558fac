package engine

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// history is the journal's knowledge of itself. With it an owner can tell whether
// a position that an agent has seen is part of this journal, however much has been
// appended since a restore.
type history struct {
	Journal string `json:"journal"`
	// Claims has the latest claims, oldest first.
	Claims []protocol.Position `json:"claims"`
	// Floor is the time of the highest watermark, in Unix milliseconds.
	Floor int64 `json:"floor,omitempty"`
	// Alarm says why the journal is taken to have lost entries.
	Alarm string `json:"alarm,omitempty"`
	// Lost has the epochs whose loss was noticed.
	Lost []string `json:"lost,omitempty"`
	// Born is a time at which the journal existed, and Whole the time since which it lacks no
	// entry. Both are in Unix milliseconds.
	Born  int64 `json:"born,omitempty"`
	Whole int64 `json:"whole,omitempty"`
}

const maxClaims = 256

func (h *history) clone() *history {
	c := *h
	c.Claims, c.Lost = slices.Clone(h.Claims), slices.Clone(h.Lost)
	return &c
}

func (h *history) claim(journal string, at protocol.Position, millis int64) {
	if len(h.Claims) == 0 && at.Sequence == 1 {
		// What was sent before may have run under another journal.
		h.Whole = millis
	}
	h.Journal, h.Born = journal, cmp.Or(h.Born, millis)
	h.Claims = append(h.Claims[max(0, len(h.Claims)+1-maxClaims):], at)
}

func (h *history) latest() protocol.Position { return h.Claims[len(h.Claims)-1] }

func (h *history) contains(seen protocol.Position) bool {
	for i, claim := range h.Claims {
		if claim.Epoch == seen.Epoch {
			return i == len(h.Claims)-1 || seen.Sequence < h.Claims[i+1].Sequence
		}
	}
	return seen.Sequence < h.Claims[0].Sequence
}

// Witness checks positions that someone has seen against the journal.
func (e *Engine) Witness(now time.Time, witness string, seen []protocol.Sighting) {
	e.now = now
	for _, s := range seen {
		if s.Journal == e.history.Journal && s.Shard == e.config.Shard {
			e.checkPosition(witness, s.Position)
		}
	}
}

// Heard says that all that an agent has seen has been passed to Witness.
func (e *Engine) Heard(now time.Time, agent string) {
	e.now = now
	if a := e.agents[agent]; a != nil && !a.witnessed {
		a.witnessed = true
		for _, t := range e.transactions() {
			if t.recovered && t.Decision == "" {
				e.wakeSoon(t)
			}
		}
	}
	e.endHearingIfAllSpoke()
}

// Alarm says why the journal is taken to have lost entries, if it is.
func (e *Engine) Alarm() string { return e.history.Alarm }

// checkPosition raises the alarm for a position that the journal lacks. A deposed
// owner also sees such positions, its successor's, but its alarm is never stored.
func (e *Engine) checkPosition(witness string, seen protocol.Position) {
	if seen.Epoch == "" || e.history.contains(seen) || slices.Contains(e.history.Lost, seen.Epoch) {
		return
	}
	e.history.Lost = append(e.history.Lost[max(0, len(e.history.Lost)+1-maxClaims):], clip(seen.Epoch))
	// Admission and presumed rollback stop until an operator accepts the journal.
	e.history.Alarm = fmt.Sprintf("shard %d was restored from an older copy, or lost acknowledged writes: "+
		"%s has seen sequence %d of the journal, which does not have it. "+
		"Settle the branches that are in doubt at the agents, then run `coord accept-journal`", e.config.Shard, witness, seen.Sequence)
	stored := e.write(&Entry{Kind: EntryHistory, History: e.history.clone()})
	e.notify(stored, protocol.Notice{Kind: protocol.NoticeJournal, Message: e.history.Alarm})
}

func (e *Engine) acceptJournal(c caller) error {
	if e.history.Alarm != "" {
		// Until the alarm's end is stored, nothing goes on, so these marks come first.
		for _, t := range e.transactions() {
			if t.Detached && t.Decision == "" && t.recovered {
				t.Doubtful = true
				e.journal(t)
			}
		}
		for _, s := range e.sortedSagas() {
			e.doubtSaga(s)
		}
		e.history.Alarm, e.history.Whole = "", e.ledSince.UnixMilli()
		stored := e.write(&Entry{Kind: EntryHistory, History: e.history.clone()})
		e.notify(stored, protocol.Notice{
			Kind:    protocol.NoticeForced,
			Message: fmt.Sprintf("%s accepted the journal of shard %d as it is", clip(c.By), e.config.Shard),
		})
		e.advanceAll()
	}
	e.respond(e.outbox.written, c, protocol.Response{})
	return nil
}

// hearing is the moment that a new owner gives the agents to say what they have seen. Until it is
// over, the journal may turn out to have lost entries, so nothing is done that rests on the absence
// of one: no presumed rollback, no new id, no step or compensation.
type hearing struct {
	timer
	over bool
}

const longestHearing = 1500 * time.Millisecond

func (e *Engine) startHearing() {
	e.timers.set(&e.hearing, e.now.Add(min(e.config.LinkTimeout/2, longestHearing)))
	e.endHearingIfAllSpoke()
}

func (e *Engine) endHearingIfAllSpoke() {
	if e.hearing.over {
		return
	}
	for _, a := range e.agents {
		if !a.witnessed {
			return
		}
	}
	e.timers.set(&e.hearing, e.now)
}

func (h *hearing) wake(e *Engine) {
	h.over = true
	e.advanceAll()
}

// PutsOff reports whether Request would ignore the request, as it may start something and the hearing
// is not over. Its sender would repeat it.
func (e *Engine) PutsOff(request *protocol.Request) bool {
	verb := request.Verb
	return !e.hearing.over && (verb == protocol.VerbSubmit || verb == protocol.VerbBegin || verb == protocol.VerbJobOpen)
}

// mayPresume reports whether the absence of an entry may be trusted.
func (e *Engine) mayPresume() bool { return e.hearing.over && e.history.Alarm == "" }

// mayPresumeRollback is mayPresume for an attempt that an earlier owner left without a decision.
func (e *Engine) mayPresumeRollback(t *Tx) bool {
	agents := e.peersOf(t, &Branch{})
	if t.Superior != nil {
		agents = append(agents, t.Superior.Agent)
	}
	return e.mayPresume() && e.unheard(t.Attempt, agents) == ""
}

// unheard names one of an attempt's agents that this owner has yet to hear, if the attempt is an
// earlier owner's. That agent may be the only one to have seen a decision that the journal has lost.
func (e *Engine) unheard(attempt string, agents []string) string {
	if !e.names.made(attempt) {
		for _, name := range agents {
			if a := e.agents[name]; a == nil || !a.witnessed {
				return name
			}
		}
	}
	return ""
}

// mayHaveForgotten reports whether an earlier copy of the request may have left a result that is
// gone: it has expired, or the journal has lost it. The margin covers the clocks of two owners.
func (e *Engine) mayHaveForgotten(c caller) bool {
	horizon := max(e.now.Add(e.config.Retention/8-e.config.Retention).UnixMilli(), e.history.Whole)
	if e.history.Alarm != "" {
		horizon = max(horizon, e.ledSince.UnixMilli())
	}
	return c.SinceMillis != 0 && c.SinceMillis < horizon
}

// lacksWitnessOf reports whether a submit must be left to its next repeat: an earlier owner may have
// run it, and one of its agents has yet to be heard. Work may be for an agent that is away, so the
// wait has an end.
func (e *Engine) lacksWitnessOf(c caller) bool {
	const timeout = 10 // Link timeouts.
	if c.SinceMillis == 0 || c.SinceMillis >= e.ledSince.UnixMilli() || e.now.Sub(e.ledSince) > timeout*e.config.LinkTimeout {
		return false
	}
	lacks := false
	eachCall(c.Transaction, func(agent, _ string) { lacks = lacks || (e.agents[agent] != nil && !e.agents[agent].witnessed) })
	return lacks
}

func (e *Engine) answerForgotten(c caller) {
	id := c.ID
	if id == "" && c.Transaction != nil {
		id = c.Transaction.ID
	}
	e.respond(0, c, protocol.Response{NowMillis: e.now.UnixMilli(), Error: protocol.Errorf(protocol.CodeUnknown, id,
		"the outcome is unknown: it was first sent before the retention time of %s, or before the journal lost entries, so it may have run and been forgotten; "+
			"check the databases before you submit it again", e.config.Retention)})
}
