package twophase

import (
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// receiveForced records a decision that was forced at an agent.
func (t *Tx) receiveForced(b *Branch, r *protocol.Record) {
	if b.Forced == nil {
		b.Forced = boundedForced(r.Forced)
		message := fmt.Sprintf("%s forced the branch to be %s", b.Forced.By, b.Forced.Outcome)
		t.note(protocol.EventOperator, b.Agent, message)
		stray := t.Decision != "" && b.ended() && r.Forced.Outcome != b.decision()
		switch {
		case stray && r.Forced.Outcome == protocol.Committed:
			b.State, b.Damaged = protocol.StateCommitted, true
			t.damage()
		case t.State == protocol.StatePreparing && !t.recovered && r.Forced.Outcome == protocol.RolledBack:
			// The transaction is undecided, so it can still agree with the forced rollback.
			t.decide(protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonForced, Agent: b.Agent, Message: message})
		default:
			// The answer to the decision shows whether the two agree.
			b.link.Hurry(t.k.Now)
			t.journal()
		}
		t.k.Notify(t.gate, protocol.Notice{
			TraceID: kernel.TraceID(t.Trace), Kind: protocol.NoticeForced,
			ID: t.ID, Agent: b.Agent, Message: message,
		})
	}
	t.m.acknowledgeForced(t.gate, b.Agent, r)
}

func boundedForced(given *protocol.Forced) *protocol.Forced {
	forced := &protocol.Forced{Outcome: protocol.RolledBack, By: kernel.Clip(given.By), At: given.At, Ending: protocol.Explicit}
	if given.Outcome == protocol.Committed {
		forced.Outcome = protocol.Committed
	}
	if given.Ending == protocol.Implicit {
		forced.Ending = protocol.Implicit
	}
	return forced
}

func (m *Machine) acknowledgeForced(g kernel.Gate, agent string, r *protocol.Record) {
	if r.Forced != nil {
		m.k.Emit(g, replyTo(agent, r, protocol.KindNoted))
	}
}

// compareForced compares a decision that was forced at the coordinator with the real decision, and marks the
// transaction damaged if they differ.
func (t *Tx) compareForced(answer protocol.Outcome) {
	if t.Answer != "" {
		return
	}
	t.Answer = answer
	if answer == t.Decision {
		t.journal()
		return
	}
	if last := t.lastAgent(); last != nil {
		last.Damaged = true
	}
	t.damage()
}

// damage marks the transaction as damaged, which keeps it in memory until an operator forgets it. It marks the
// transaction's superiors too, and the root notifies the operators.
func (t *Tx) damage() {
	if t.Abandoned && t.Superior == nil {
		// The id may belong to a later attempt by now, so this attempt takes its own name as its id.
		t.event(t.k.Now, protocol.EventOperator, "", fmt.Sprintf("this was an abandoned attempt of %q", t.ID))
		t.ID, t.Abandoned, t.Digest, t.Step = t.Attempt, false, "", nil
		t.m.ids[t.ID] = t
	}
	t.Damaged, t.Forgotten = true, false
	message := t.describeDamage()
	event := t.event(t.k.Now, protocol.EventDamage, "", message)
	entry := t.journal()
	if t.ownsID() {
		entry.Raises = &protocol.Lifecycle{
			Kind: protocol.LifecycleDamaged, ID: t.ID, Attempt: t.Attempt, Outcome: protocol.Damaged, Time: t.k.Now,
		}
	}
	t.announce(event)
	if parent := t.superior(); parent != nil && !parent.isArchived() {
		parent.damage()
		parent.WakeSoon()
		return
	}
	if t.Superior != nil {
		// The superior is gone, so make this transaction a root that operators can find.
		t.Superior, t.Abandoned, t.role = nil, true, roleConversation
		t.damage()
		return
	}
	t.k.Notify(t.gate, protocol.Notice{TraceID: kernel.TraceID(t.Trace), Kind: protocol.NoticeDamage, ID: t.ID, Message: message})
}

func (t *Tx) describeDamage() string {
	if len(t.Branches) == 0 && t.Reason != nil && t.Reason.Code == protocol.ReasonDamage {
		return t.Reason.Message
	}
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
	for _, b := range t.branchResults(false) {
		part := fmt.Sprintf("%s is %s", b.Agent, b.State)
		if b.Forced != nil {
			part += fmt.Sprintf(" (forced by %s)", b.Forced.By)
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, "; ")
}

// damageOrphan reports damage for a branch that committed although the coordinator has no commit for it.
func (m *Machine) damageOrphan(agent string, r *protocol.Record, index int) {
	t := m.newTx(format.TxState{
		ID: kernel.Clip(r.ID), Attempt: r.Attempt, State: protocol.StateRollingBack, Decision: protocol.RolledBack,
		Abandoned: true, Ending: protocol.Implicit, Started: m.k.Now, Wait: protocol.WaitYes,
	})
	t.decided, t.conversation.told = m.k.Now, true
	// Nothing is known of the branches before this one.
	for range index {
		t.Branches = append(t.Branches, &Branch{Branch: format.Branch{State: protocol.StateRolledBack}})
	}
	b := &Branch{Branch: format.Branch{Agent: agent, State: protocol.StateCommitted, Damaged: true}}
	if r.Forced != nil {
		b.Forced = boundedForced(r.Forced)
	}
	t.Branches = append(t.Branches, b)
	t.insert()
	t.damage()
	m.acknowledgeForced(t.gate, agent, r)
}
