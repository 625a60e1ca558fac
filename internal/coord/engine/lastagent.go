package engine

import (
	"cmp"
	"fmt"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// handOff gives the decision away. From here on no timeout decides.
func (e *Engine) handOff(t *Tx, last *Branch) {
	t.State, last.State = protocol.StateLastAgentPending, protocol.StateLastAgentPending
	last.touched = true
	if last.Holder != "" {
		// The holder has one transaction, good for one handoff.
		t.repeatable = false
		last.link = link{kind: protocol.KindHandoff, since: e.now}
	}
	event := t.event(e.now, protocol.EventHandoff, last.Agent, "")
	e.journal(t)
	e.announce(t, event)
}

func (e *Engine) awaitLastAgent(t *Tx, last *Branch) {
	if last.Delegated {
		if child := e.attempts[last.Subordinate]; child != nil && child.Decision != "" && last.State == protocol.StatePrepared {
			last.State, last.Commits = waveState(child.Decision), child.Decision == protocol.Committed
			e.answered(t, child.Decision, child.Reason)
			e.wakeSoon(child)
		}
		return
	}
	// To ask is to roll back a last agent that has passed the decision on, of which the journal may have lost the entry.
	if t.ResyncCancelled || (t.recovered && !e.mayPresume()) {
		return
	}
	timeout := t.voteBy
	if last.Holder != "" {
		timeout = last.link.since.Add(e.config.LinkTimeout)
	}
	if !last.asked && t.agenda.reached(e.now, timeout) {
		last.asked = true
	}
	switch {
	case last.asked:
		if last.link.kind != protocol.KindAsk {
			e.note(t, protocol.EventResync, last.Agent, "asking the last agent")
		}
		e.request(t, last, protocol.KindAsk)
	case last.Holder == "":
		e.request(t, last, protocol.KindHandoff)
	}
}

// lastAgentAnswered takes the last agent's word, which is final.
func (e *Engine) lastAgentAnswered(t *Tx, last *Branch, r *protocol.Record) {
	if r.Outcome != protocol.Committed && r.Outcome != protocol.RolledBack {
		// Only a journal that lost entries asks below its own watermark.
		e.fail(t, last, &protocol.Reason{Message: "the last agent no longer has the marker of this attempt"})
		return
	}
	e.note(t, protocol.EventAck, last.Agent, string(r.Outcome))
	if r.Outcome == protocol.Committed && r.Vote == protocol.VoteYes {
		// It had only prepared, and someone has forced it. Those below it never got the decision.
		last.State, last.link, last.Damaged, t.Damaged = protocol.StateCommitted, link{}, true, true
		e.answered(t, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonForced, Agent: last.Agent})
		e.damage(t)
		return
	}
	reason := reasonFrom(last.Agent, r.Reason)
	if reason.Code == protocol.ReasonInterrupted && t.repeatable && !t.recovered {
		reason.Code, reason.Status = protocol.ReasonVoteTimeout, protocol.StatusVoteTimeout
		reason.Message = fmt.Sprintf("no decision within %s", t.timeout())
		if last.link.failure != "" {
			reason.Message += "; the last error was: " + last.link.failure
		}
	}
	last.State, last.link, last.Session = protocol.StateRolledBack, link{}, ""
	if r.Outcome == protocol.Committed {
		last.State, last.Commits, last.Subordinate = protocol.StateCommitted, true, clip(r.Subordinate)
		if sizeOf(r.Results) <= 2*protocol.MaxResultBytes {
			last.Results = append(last.Results, r.Results...)
		}
		reason = nil
	}
	if r.Outcome == protocol.Committed && r.Subordinate != "" && e.attempts[r.Subordinate] == nil && t.Forced == nil {
		// Only a journal that has lost entries lacks the agents that it called, and cannot tell them.
		t.Doubtful, t.Damaged = true, true
		defer e.damage(t)
	}
	e.answered(t, r.Outcome, reason)
}

// answered applies the real decision of whoever held it.
func (e *Engine) answered(t *Tx, outcome protocol.Outcome, reason *protocol.Reason) {
	switch {
	case t.Forced != nil:
		e.compareForced(t, outcome)
	case outcome == protocol.Committed:
		e.decide(t, outcome, nil)
	default:
		e.refused(t, cmp.Or(reason, &protocol.Reason{Code: protocol.ReasonRequested}))
	}
}

// report takes the word of an initiator that held the last agent. Without an
// outcome, the initiator does not know, and the resolver is asked.
func (e *Engine) report(t *Tx, c caller) error {
	last := t.lastAgent()
	if last == nil || last.Holder == "" || last.State == protocol.StateActive {
		return wrongState(t, "there is no handoff to report on")
	}
	t.waiters.add(c)
	if s := t.talk.successor; s != nil && s.Ref == last.Holder {
		t.talk.successor = nil
	}
	if last.State != protocol.StateLastAgentPending {
		return nil
	}
	if c.Outcome == protocol.Committed || c.Outcome == protocol.RolledBack {
		// The holder's work is not part of the id's content, so its failure frees the id.
		e.lastAgentAnswered(t, last, &protocol.Record{
			Outcome: c.Outcome,
			Reason:  &protocol.Reason{Code: protocol.ReasonFailed, Message: "the initiator's own transaction rolled back: " + c.Message},
		})
	} else {
		last.asked = true
	}
	return nil
}

// receiveDelegation takes a yes vote from a last agent, which thereby passes the
// decision on to a last agent among those that it called. Once it has been asked
// for its final answer, it may be rolling back, so the vote is void.
func (e *Engine) receiveDelegation(t *Tx, last *Branch, r *protocol.Record) {
	if last.State != protocol.StateLastAgentPending || last.asked || r.Vote != protocol.VoteYes || r.Subordinate == "" {
		return
	}
	if t.Decision != "" || e.checkVote(t, last, r) != nil {
		last.asked = true
		return
	}
	e.note(t, protocol.EventVote, last.Agent, string(r.Vote))
	last.State, last.Delegated, last.Subordinate = protocol.StatePrepared, true, r.Subordinate
	last.link, last.Replica, last.Session = link{}, clip(r.Replica), ""
	last.Results = append(last.Results, r.Results...)
	e.journal(t)
	e.wakeSoon(e.attempts[r.Subordinate])
}
