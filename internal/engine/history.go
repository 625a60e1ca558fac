package engine

import (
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
}

const maxClaims = 256

func (h *history) clone() *history {
	c := *h
	c.Claims, c.Lost = slices.Clone(h.Claims), slices.Clone(h.Lost)
	return &c
}

func (h *history) claim(journal string, at protocol.Position) {
	h.Journal = journal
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
	if a := e.agents[agent]; a != nil {
		a.witnessed = true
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
		e.history.Alarm = ""
		stored := e.write(&Entry{Kind: EntryHistory, History: e.history.clone()})
		e.notify(stored, protocol.Notice{
			Kind:    protocol.NoticeForced,
			Message: fmt.Sprintf("%s accepted the journal of shard %d as it is", clip(c.By), e.config.Shard),
		})
		for _, s := range e.sortedSagas() {
			s.Restored, s.dirty = true, true
		}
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
