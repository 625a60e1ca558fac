package twophase

import (
	"cmp"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// handOff hands the decision to the last agent. From here on, no timeout can decide the transaction.
func (t *Tx) handOff(last *Branch) {
	t.State, last.State = protocol.StateLastAgentPending, protocol.StateLastAgentPending
	last.contact = max(last.contact, sent)
	if last.Holder != "" {
		// The initiator holds one local transaction, which is good for only one handoff.
		t.repeatable = false
		last.link = link{Request: kernel.Request{Kind: protocol.KindHandoff, Since: t.k.Now}}
	}
	event := t.event(t.k.Now, protocol.EventHandoff, last.Agent, "")
	t.journal()
	t.announce(event)
}

func (t *Tx) awaitLastAgent(last *Branch) {
	if last.Delegated {
		if child := t.m.attempts[last.Subordinate]; child != nil && child.Decision != "" && last.State == protocol.StatePrepared {
			last.State = waveState(child.Decision)
			last.Commits = child.Decision == protocol.Committed
			t.takeDecision(child.Decision, child.Reason)
			child.WakeSoon()
		}
		return
	}
	// Asking would roll back a last agent that has delegated the decision, and the journal may have lost the entry
	// of that delegation. So a new owner does not ask until it trusts the journal.
	if t.ResyncCancelled || (t.recovered && !t.k.MayPresume()) {
		return
	}
	askAt := t.voteBy
	if last.Holder != "" {
		askAt = last.link.Since.Add(t.k.Config.LinkTimeout)
	}
	if last.contact != asked && t.timer.ReachedOrWake(askAt) {
		last.contact = asked
	}
	switch {
	case last.contact == asked:
		if last.link.Kind != protocol.KindAsk {
			t.note(protocol.EventResync, last.Agent, "asking the last agent")
		}
		last.request(t, protocol.KindAsk)
	case last.Holder == "":
		last.request(t, protocol.KindHandoff)
	}
}

// receiveLastAgent handles the last agent's answer, which is final.
func (t *Tx) receiveLastAgent(last *Branch, r *protocol.Record) {
	if r.Outcome != protocol.Committed && r.Outcome != protocol.RolledBack {
		// The attempt is below the agent's watermark. A coordinator asks about such an attempt only if its journal
		// has lost entries.
		last.fail(t, &protocol.Reason{Message: "the last agent no longer has the marker of this attempt"})
		return
	}
	t.note(protocol.EventAck, last.Agent, string(r.Outcome))
	if r.Outcome == protocol.Committed && r.Vote == protocol.VoteYes {
		// The last agent had only prepared, and someone forced it to commit. The agents that it called never got
		// the decision.
		last.State, last.link, last.Damaged, t.Damaged = protocol.StateCommitted, link{}, true, true
		t.takeDecision(protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonForced, Agent: last.Agent})
		t.damage()
		return
	}
	reason := kernel.ReasonFrom(last.Agent, r.Reason)
	if reason.Code == protocol.ReasonInterrupted && t.repeatable && !t.recovered {
		reason.Code, reason.Status = protocol.ReasonVoteTimeout, protocol.StatusVoteTimeout
		reason.Message = fmt.Sprintf("no decision within %s", t.timeout())
		if last.link.failure != "" {
			reason.Message += "; the last error was: " + last.link.failure
		}
	}
	last.State, last.link, last.Session = protocol.StateRolledBack, link{}, ""
	if r.Outcome == protocol.Committed {
		last.State, last.Commits, last.Subordinate = protocol.StateCommitted, true, kernel.Clip(r.Subordinate)
		if sizeOf(r.Results) <= 2*protocol.MaxResultBytes {
			last.Results = append(last.Results, r.Results...)
		}
		reason = nil
	}
	if r.Outcome == protocol.Committed && r.Subordinate != "" && t.m.attempts[r.Subordinate] == nil && t.Forced == nil {
		// The subordinate is unknown, so the journal has lost entries, and the agents that the last agent called
		// cannot be told.
		t.Doubtful, t.Damaged = true, true
		defer t.damage()
	}
	t.takeDecision(r.Outcome, reason)
}

// takeDecision applies the real decision, made by a last agent or an outside manager.
func (t *Tx) takeDecision(outcome protocol.Outcome, reason *protocol.Reason) {
	switch {
	case t.Forced != nil:
		t.compareForced(outcome)
	case outcome == protocol.Committed:
		t.decide(outcome, nil)
	default:
		t.rollBackFor(cmp.Or(reason, &protocol.Reason{Code: protocol.ReasonRequested}))
	}
}

// report handles the report of an initiator that held the last agent. If the report has no outcome, the initiator
// does not know it, and the resolver is asked.
func report(t *Tx, c kernel.Caller) error {
	last := t.lastAgent()
	if last == nil || last.Holder == "" || last.State == protocol.StateActive {
		return t.wrongState("there is no handoff to report on")
	}
	t.waiters.Add(c)
	if s := t.conversation.successor; s != nil && s.Ref == last.Holder {
		t.conversation.successor = nil
	}
	if last.State != protocol.StateLastAgentPending {
		return nil
	}
	if c.Outcome == protocol.Committed || c.Outcome == protocol.RolledBack {
		// The initiator's own work is not part of the id's content, so its failure frees the id.
		t.receiveLastAgent(last, &protocol.Record{
			Outcome: c.Outcome,
			Reason:  &protocol.Reason{Code: protocol.ReasonFailed, Message: "the initiator's own transaction rolled back: " + c.Message},
		})
	} else {
		last.contact = asked
	}
	return nil
}

// receiveDelegation handles a yes vote from a last agent. With that vote it delegates the decision to a last agent
// among the agents that it called. Once the voter has been asked for its final answer, it may be rolling back, so
// its vote is ignored.
func (t *Tx) receiveDelegation(last *Branch, r *protocol.Record) {
	if last.State != protocol.StateLastAgentPending || last.contact == asked || r.Vote != protocol.VoteYes || r.Subordinate == "" {
		return
	}
	if t.Decision != "" || t.checkVote(last, r) != nil {
		last.contact = asked
		return
	}
	t.note(protocol.EventVote, last.Agent, string(r.Vote))
	last.State, last.Delegated, last.Subordinate = protocol.StatePrepared, true, r.Subordinate
	last.link, last.Replica, last.Session = link{}, kernel.Clip(r.Replica), ""
	last.Results = append(last.Results, r.Results...)
	t.journal()
	t.m.attempts[r.Subordinate].WakeSoon()
}
