package engine

import (
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// receiveForced records a decision that was forced at an agent.
func (e *Engine) receiveForced(t *Tx, b *Branch, r *protocol.Record) {
	if b.Forced == nil {
		b.Forced = boundedForced(r.Forced)
		message := fmt.Sprintf("%s forced the branch to be %s", b.Forced.By, b.Forced.Outcome)
		e.note(t, protocol.EventOperator, b.Agent, message)
		stray := t.Decision != "" && b.ended() && r.Forced.Outcome != b.decision()
		switch {
		case stray && r.Forced.Outcome == protocol.Committed:
			b.State, b.Damaged = protocol.StateCommitted, true
			e.damage(t)
		case t.State == protocol.StatePreparing && !t.recovered && r.Forced.Outcome == protocol.RolledBack:
			// There is still time to agree.
			e.decide(t, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonForced, Agent: b.Agent, Message: message})
		default:
			// The answer to the decision shows whether the two agree.
			b.link.hurry(e.now)
			e.journal(t)
		}
		e.notify(t.gate, protocol.Notice{Kind: protocol.NoticeForced, ID: t.ID, Agent: b.Agent, Message: message})
	}
	e.acknowledgeForced(t.gate, b.Agent, r)
}

func boundedForced(given *protocol.Forced) *protocol.Forced {
	forced := &protocol.Forced{Outcome: protocol.RolledBack, By: clip(given.By), At: given.At, Ending: protocol.Explicit}
	if given.Outcome == protocol.Committed {
		forced.Outcome = protocol.Committed
	}
	if given.Ending == protocol.Implicit {
		forced.Ending = protocol.Implicit
	}
	return forced
}

func (e *Engine) acknowledgeForced(g gate, agent string, r *protocol.Record) {
	if r.Forced != nil {
		e.emit(g, e.answer(agent, r, protocol.KindNoted))
	}
}

// compareForced meets a decision that was forced here with the real one.
func (e *Engine) compareForced(t *Tx, answer protocol.Outcome) {
	if t.Answer != "" {
		return
	}
	t.Answer = answer
	if answer == t.Decision {
		e.journal(t)
		return
	}
	if last := t.lastAgent(); last != nil {
		last.Damaged = true
	}
	e.damage(t)
}

// damage keeps the transaction until an operator forgets it, and tells everyone above.
func (e *Engine) damage(t *Tx) {
	if t.Abandoned && t.Superior == nil {
		// The id may belong to a later attempt by now, so this one goes by its own name.
		t.event(e.now, protocol.EventOperator, "", fmt.Sprintf("this was an abandoned attempt of %q", t.ID))
		t.ID, t.Abandoned, t.Digest, t.Step = t.Attempt, false, "", nil
		e.ids[t.ID] = t
	}
	t.Damaged, t.Forgotten = true, false
	message := e.describeDamage(t)
	event := t.event(e.now, protocol.EventDamage, "", message)
	e.journal(t)
	if t.ownsID() {
		entries := e.outbox.ready.Entries
		entries[len(entries)-1].Raises = &protocol.Lifecycle{Kind: protocol.LifecycleDamaged, ID: t.ID, Attempt: t.Attempt, Outcome: protocol.Damaged, Time: e.now}
	}
	e.announce(t, event)
	if parent := e.superiorOf(t); parent != nil && !parent.archived {
		e.damage(parent)
		e.wakeSoon(parent)
		return
	}
	if t.Superior != nil {
		// Its superior is gone, so it has to be found by itself.
		t.Superior, t.Abandoned = nil, true
		e.damage(t)
		return
	}
	e.notify(t.gate, protocol.Notice{Kind: protocol.NoticeDamage, ID: t.ID, Message: message})
}

func (e *Engine) describeDamage(t *Tx) string {
	var parts []string
	if t.Doubtful {
		parts = append(parts, "the journal has lost entries of it, so check the databases for what has committed")
	}
	if t.Forced != nil {
		parts = append(parts, fmt.Sprintf("%s forced the decision %s", t.Forced.By, t.Decision))
		if t.Answer != "" && t.Answer != t.Decision {
			parts = append(parts, fmt.Sprintf("the real one was %s", t.Answer))
		}
	} else if t.Decision != "" {
		parts = append(parts, fmt.Sprintf("the decision was %s", t.Decision))
	}
	for _, b := range e.branchResults(t) {
		part := fmt.Sprintf("%s is %s", b.Agent, b.State)
		if b.Forced != nil {
			part += fmt.Sprintf(" (forced by %s)", b.Forced.By)
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, "; ")
}

// damageOrphan reports a branch that committed in an attempt that has no commit.
func (e *Engine) damageOrphan(agent string, r *protocol.Record, index int) {
	t := &Tx{TxState: TxState{
		ID: clip(r.ID), Attempt: r.Attempt, State: protocol.StateRollingBack, Decision: protocol.RolledBack,
		Abandoned: true, Ending: protocol.Implicit, Started: e.now, Wait: protocol.WaitYes,
	}, decided: e.now, talk: conversation{told: true}}
	// Nothing is known of the branches before this one.
	for range index {
		t.Branches = append(t.Branches, &Branch{State: protocol.StateRolledBack})
	}
	b := &Branch{Agent: agent, State: protocol.StateCommitted, Damaged: true}
	if r.Forced != nil {
		b.Forced = boundedForced(r.Forced)
	}
	t.Branches = append(t.Branches, b)
	e.insert(t)
	e.damage(t)
	e.acknowledgeForced(t.gate, agent, r)
}
