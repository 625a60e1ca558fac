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
	if a := e.agents[agent]; a != nil && !a.witnessed {
		before := e.mayPresume()
		if a.witnessed = true; !before && e.mayPresume() {
			e.advanceAll()
		}
	}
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
		e.advanceAll()
		e.advanceSagas()
	}
	e.respond(e.outbox.written, c, protocol.Response{})
	return nil
}

// mayPresume reports whether the absence of a decision may be taken for a
// rollback. A new owner first gives each agent a moment to say what it has seen.
func (e *Engine) mayPresume() bool {
	if e.history.Alarm != "" {
		return false
	}
	if !e.now.Before(e.presumeFrom()) {
		return true
	}
	for _, a := range e.agents {
		if !a.witnessed {
			return false
		}
	}
	return true
}

func (e *Engine) presumeFrom() time.Time { return e.ledSince.Add(e.config.LinkTimeout / 2) }

// awaitPresume is mayPresume for a transaction, which is woken when the moment is over.
func (e *Engine) awaitPresume(t *Tx) bool {
	t.agenda.reached(e.now, e.presumeFrom())
	return e.mayPresume()
}
