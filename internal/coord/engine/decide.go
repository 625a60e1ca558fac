package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// rollbackTimeout is how long a rollback waits for a presumed-abort agent. The
// agent needs no record of it: if it ever asks, the absence of one is its answer.
const rollbackTimeout = time.Hour

func waveState(decision protocol.Outcome) protocol.State {
	if decision == protocol.Committed {
		return protocol.StateCommitting
	}
	return protocol.StateRollingBack
}

// decide takes the attempt's decision. The first one is final.
func (e *Engine) decide(t *Tx, decision protocol.Outcome, reason *protocol.Reason) {
	if t.Decision != "" {
		return
	}
	t.Decision, t.Reason, t.State, t.decided = decision, reason, waveState(decision), e.now
	t.Ending = cmp.Or(t.Ending, protocol.Explicit)
	wave := false
	for _, b := range t.Branches {
		switch {
		case b.ended() || b.State == protocol.StateLastAgentPending || b.Delegated:
			wave = wave || b.Delegated
		case !b.touched && decision == protocol.RolledBack:
			b.State = protocol.StateRolledBack
		default:
			b.State, b.Commits, b.link, wave = t.State, decision == protocol.Committed, link{}, true
		}
	}
	event := t.event(e.now, protocol.EventDecision, "", string(decision))
	// Without a second wave, the finished entry follows at once and says it all.
	if wave || t.Damaged || t.Job != nil || t.Forced != nil || t.Superior != nil || t.Step != nil || len(t.children) > 0 || t.talk.lingers(t) {
		e.countJobCommit(t)
		e.journal(t)
	} else {
		t.gate = e.outbox.written + 1
	}
	e.announce(t, event)
	if wave && decision == protocol.Committed {
		e.note(t, protocol.EventCommitWave, "", "")
	} else if wave {
		e.note(t, protocol.EventRollbackWave, "", "")
	}
	for _, child := range t.children {
		e.wakeSoon(child)
	}
	e.wakeSoon(e.superiorOf(t))
	if !wave && t.gate > e.outbox.written {
		e.finish(t)
	}
}

// deliverDecision runs the second wave, for as long as it takes.
func (e *Engine) deliverDecision(t *Tx) {
	if t.archived {
		return
	}
	waiting := false
	for _, b := range t.Branches {
		if b.ended() {
			continue
		}
		if b.State == protocol.StateRollingBack && !b.PresumeNothing && !t.Damaged &&
			t.agenda.reached(e.now, t.decided.Add(rollbackTimeout)) {
			continue
		}
		waiting = true
		kind := protocol.KindRollback
		switch b.State {
		case protocol.StateCommitting:
			kind = protocol.KindCommit
		case protocol.StateRollingBack:
		default:
			continue
		}
		if !t.ResyncCancelled || b.link.kind != kind {
			e.request(t, b, kind)
		}
	}
	if t.Forgotten && !slices.ContainsFunc(t.Branches, func(b *Branch) bool { return !b.ended() && b.State != protocol.StateLastAgentPending }) {
		// An operator has decided in place of a last agent that cannot answer.
		e.leaveSaga(t)
	}
	keep := t.Damaged || (t.Managed && t.Forced != nil && t.Answer == "")
	if waiting || len(t.children) > 0 || (keep && !t.Forgotten) || e.superiorAwaits(t) {
		return
	}
	if t.talk.lingers(t) && !t.agenda.reached(e.now, t.talk.leaseEnds) {
		return
	}
	e.finish(t)
}

func (e *Engine) receiveAck(t *Tx, b *Branch, r *protocol.Record) {
	if b.State == protocol.StateLastAgentPending {
		e.lastAgentAnswered(t, b, r)
		return
	}
	if b.State != protocol.StateCommitting && b.State != protocol.StateRollingBack {
		return
	}
	wanted := b.decision()
	// A branch without a marker is below the watermark: it was acknowledged before.
	done := cmp.Or(r.Outcome, wanted)
	e.note(t, protocol.EventAck, b.Agent, string(done))
	b.State, b.link, b.Session = protocol.StateRolledBack, link{}, ""
	if done == protocol.Committed {
		b.State = protocol.StateCommitted
	}
	if done != wanted {
		b.Damaged = true
		e.damage(t)
	}
}

// decision is what the branch of a decided attempt is to do. A branch whose yes
// vote was not counted, such as a duplicate of one that voted read-only, rolls back.
func (b *Branch) decision() protocol.Outcome {
	if b.Commits {
		return protocol.Committed
	}
	return protocol.RolledBack
}

// finish moves the attempt to the archive. Callers do not wait for that entry if
// the decision has its own.
func (e *Engine) finish(t *Tx) {
	event := t.event(e.now, protocol.EventFinished, "", "")
	finished := &Finished{Result: e.result(t), Digest: t.Digest, Nameless: !t.ownsID(), Abandoned: t.Abandoned}
	finished.Result.Timeline = t.Timeline
	for i, b := range t.Branches {
		if b.Commits {
			finished.Commits |= 1 << i
		}
	}
	e.leaveSaga(t)
	t.archived = true
	e.write(&Entry{Kind: EntryFinished, Finished: finished})
	event.Detail = string(finished.Result.Outcome)
	e.announce(t, event)
	e.timers.set(t, time.Time{})
	if t.ownsID() {
		e.outcomes[finished.Result.Outcome]++
	}
	if job := e.jobOf(t); job != nil {
		delete(job.live, t.Attempt)
	}
	e.leaveSuperior(t)
}
