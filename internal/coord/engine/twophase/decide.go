package twophase

import (
	"cmp"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// rollbackTimeout is how long a rollback is repeated to a presumed-abort agent. After that no record is needed: if
// the agent ever asks, the absence of a record means rollback.
const rollbackTimeout = time.Hour

func waveState(decision protocol.Outcome) protocol.State {
	if decision == protocol.Committed {
		return protocol.StateCommitting
	}
	return protocol.StateRollingBack
}

// decide takes the attempt's decision. The first one is final.
func (t *Tx) decide(decision protocol.Outcome, reason *protocol.Reason) {
	if t.Decision != "" {
		return
	}
	t.Decision, t.Reason, t.State, t.decided = decision, reason, waveState(decision), t.k.Now
	t.Ending = cmp.Or(t.Ending, protocol.Explicit)
	wave, stray := false, false
	for _, b := range t.Branches {
		switch {
		case b.State == protocol.StateReadOnly && b.Forced != nil && b.Forced.Outcome == protocol.Committed:
			// The branch voted read-only, but another copy of its request wrote something, and an operator
			// committed that.
			b.State, b.Damaged, t.Damaged, stray = protocol.StateCommitted, true, true, true
		case b.ended() || b.State == protocol.StateLastAgentPending || b.Delegated:
			wave = wave || b.Delegated
		case b.contact == unsent && decision == protocol.RolledBack:
			b.State = protocol.StateRolledBack
		default:
			b.State, b.Commits, b.link, wave = t.State, decision == protocol.Committed, link{}, true
		}
	}
	events := []protocol.Event{t.event(t.k.Now, protocol.EventDecision, "", string(decision))}
	if wave && decision == protocol.Committed {
		events = append(events, t.event(t.k.Now, protocol.EventCommitWave, "", ""))
	} else if wave {
		events = append(events, t.event(t.k.Now, protocol.EventRollbackWave, "", ""))
	}
	// Without a second wave, the finished entry follows at once and serves as the decision's entry.
	hasRelatives := t.Job != nil || t.Superior != nil || t.Step != nil || len(t.children) > 0
	if wave || t.Damaged || t.Forced != nil || hasRelatives || t.lingers() {
		t.countJobCommit()
		t.journal()
	} else {
		t.gate = t.k.Written() + 1
	}
	for _, event := range events {
		t.announce(event)
	}
	if stray {
		t.damage()
	}
	for _, child := range t.children {
		child.WakeSoon()
	}
	t.superior().WakeSoon()
	if !wave && t.gate > t.k.Written() {
		t.finish()
	}
}

// deliverDecision runs the second wave, for as long as it takes.
func (t *Tx) deliverDecision() {
	if t.isArchived() {
		return
	}
	waiting := false
	for _, b := range t.Branches {
		if b.ended() {
			continue
		}
		if b.State == protocol.StateRollingBack && !b.PresumeNothing && !t.Damaged &&
			t.timer.ReachedOrWake(t.decided.Add(rollbackTimeout)) {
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
		if !t.ResyncCancelled || b.link.Kind != kind {
			b.request(t, kind)
		}
	}
	awaitsDecision := func(b *Branch) bool { return !b.ended() && b.State != protocol.StateLastAgentPending }
	if t.Forgotten && !slices.ContainsFunc(t.Branches, awaitsDecision) {
		// An operator has decided in place of a last agent that cannot answer.
		t.leaveSaga()
	}
	keep := t.Damaged || (t.role == roleManaged && t.Forced != nil && t.Answer == "")
	if waiting || len(t.children) > 0 || (keep && !t.Forgotten) || t.superiorAwaits() {
		return
	}
	if t.lingers() && !t.timer.ReachedOrWake(t.conversation.leaseEnds) {
		return
	}
	t.finish()
}

func (t *Tx) receiveAck(b *Branch, r *protocol.Record) {
	if b.State == protocol.StateLastAgentPending {
		t.receiveLastAgent(b, r)
		return
	}
	if b.State != protocol.StateCommitting && b.State != protocol.StateRollingBack {
		return
	}
	wanted := b.decision()
	// An ack without an outcome comes from a branch below the watermark, which has acknowledged the decision
	// before.
	done := cmp.Or(r.Outcome, wanted)
	t.note(protocol.EventAck, b.Agent, string(done))
	b.State, b.link, b.Session = protocol.StateRolledBack, link{}, ""
	if done == protocol.Committed {
		b.State = protocol.StateCommitted
	}
	if done != wanted {
		b.Damaged = true
		t.damage()
	}
}

// finish writes the finished entry, which moves the attempt to the archive. Callers do not wait for that entry if
// the decision has an entry of its own.
func (t *Tx) finish() {
	event := t.event(t.k.Now, protocol.EventFinished, "", "")
	finished := &format.Finished{Result: t.result(!t.Abandoned), Digest: t.Digest, Nameless: !t.ownsID(), Abandoned: t.Abandoned}
	finished.Result.Timeline = t.Timeline
	for i, b := range t.Branches {
		if b.Commits {
			finished.Commits |= 1 << i
		}
	}
	t.leaveSaga()
	t.storage = archived
	t.k.Write(&format.Entry{Kind: format.EntryFinished, Finished: finished})
	event.Detail = string(finished.Result.Outcome)
	t.announce(event)
	t.timer.Stop()
	if t.ownsID() {
		t.k.Outcomes[finished.Result.Outcome]++
	}
	t.m.jobs.Leave(t.Job, t.Attempt)
	t.leaveSuperior()
}
