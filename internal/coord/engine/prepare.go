package engine

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Two transactions that prepare in parallel can each hold a lock in one database
// and wait for the other's in a second, where neither database sees the deadlock.
// So a parallel attempt waits only briefly. After a conflict it runs again in agent
// order, which has no cycles, and for a while so do all others at that agent.
const (
	parallelLockWait = 100 * time.Millisecond
	orderedLockWait  = 2 * time.Second
	longestLockWait  = 16 * time.Second
	contentionMemory = 5 * time.Second
)

func (e *Engine) lockWait(t *Tx) time.Duration {
	if !t.ordered && !t.Conversation && len(t.Branches) > 1 && !t.Branches[1].publishes() {
		return parallelLockWait
	}
	// Conversations and trees pick their own order. Unequal waits let one side win.
	return backoff.Jitter(backoff.Delay(orderedLockWait, longestLockWait, t.Attempts-2), t.Attempt, 0)
}

func (e *Engine) startPreparing(t *Tx) {
	t.State = protocol.StatePreparing
	presumeNothing, prepares := false, false
	for _, b := range t.Branches {
		presumeNothing = presumeNothing || b.PresumeNothing
		prepares = prepares || (!b.Last && !b.publishes())
		if a := e.agents[b.Agent]; a != nil && !t.Conversation && e.now.Before(a.contendedUntil) {
			t.ordered = true
		}
	}
	if presumeNothing || t.Detached {
		e.journal(t)
	}
	if prepares {
		e.note(t, protocol.EventPrepareWave, "", "")
	}
}

func (e *Engine) gatherVotes(t *Tx) {
	missing := t.missingVotes(make([]*Branch, 0, 4))
	last := t.lastAgent()
	if len(missing) == 0 {
		switch {
		case t.Superior != nil || (t.Managed && t.talk.voting):
			e.vote(t)
			return
		case last == nil:
			e.decide(t, protocol.Committed, nil)
			return
		case last.Holder != "" || e.agents[last.Agent].online():
			e.handOff(t, last)
			return
		}
		// A handoff to an agent that is away would put every branch in doubt.
		missing = append(missing, last)
	}
	if t.agenda.reached(e.now, t.voteBy) {
		e.timeOut(t, missing[0])
		return
	}
	if t.ordered {
		missing = missing[:1]
	}
	for _, b := range missing {
		switch {
		case !b.Last:
			b.State = protocol.StatePreparing
			e.request(t, b, protocol.KindPrepare)
		case t.takesLocksEarly(b):
			e.request(t, b, protocol.KindCall)
		}
	}
}

// missingVotes lists the branches that the prepare wave waits for, in the room of an empty slice.
func (t *Tx) missingVotes(missing []*Branch) []*Branch {
	for _, b := range t.Branches {
		if t.takesLocksEarly(b) || (!b.Last && (b.State == protocol.StateActive || b.State == protocol.StatePreparing)) {
			missing = append(missing, b)
		}
	}
	if t.ordered {
		slices.SortFunc(missing, func(a, b *Branch) int { return cmp.Compare(a.Agent, b.Agent) })
	}
	return missing
}

// takesLocksEarly reports whether the last agent must yet run its operations in its
// turn, ahead of the handoff, to keep to agent order.
func (t *Tx) takesLocksEarly(b *Branch) bool {
	return t.ordered && b.Last && b.Holder == "" && b.Session == "" &&
		slices.ContainsFunc(t.Branches, func(other *Branch) bool { return other.Agent > b.Agent })
}

func (e *Engine) timeOut(t *Tx, b *Branch) {
	reason := &protocol.Reason{
		Code: protocol.ReasonVoteTimeout, Status: protocol.StatusVoteTimeout, Agent: b.Agent,
		Message: fmt.Sprintf("no vote within %s", t.timeout()),
	}
	if b.link.failure != "" {
		reason.Message += "; the last error was: " + b.link.failure
	}
	silent := slices.DeleteFunc(t.missingVotes(nil), func(b *Branch) bool { return b.link.failure != "" })
	e.decide(t, protocol.RolledBack, reason)
	for _, b := range silent {
		b.linkFailed = true
	}
}

func (e *Engine) receiveVote(t *Tx, b *Branch, r *protocol.Record) {
	if b.Last {
		e.receiveDelegation(t, b, r)
		return
	}
	if t.State != protocol.StatePreparing || b.State != protocol.StatePreparing || t.recovered {
		return
	}
	e.note(t, protocol.EventVote, b.Agent, string(r.Vote))
	b.link, b.Replica, b.Session = link{}, clip(r.Replica), ""
	if r.Vote != protocol.VoteYes && r.Vote != protocol.VoteReadOnly {
		e.refused(t, reasonFrom(b.Agent, r.Reason))
		return
	}
	if reason := e.checkVote(t, b, r); reason != nil {
		e.refused(t, reason)
		return
	}
	b.Results = append(b.Results, r.Results...)
	b.State, b.Reliable, b.Subordinate = protocol.StatePrepared, r.Reliable, r.Subordinate
	if r.Vote == protocol.VoteReadOnly {
		b.State = protocol.StateReadOnly
	}
}

func (e *Engine) checkVote(t *Tx, b *Branch, r *protocol.Record) *protocol.Reason {
	if r.Subordinate != "" {
		child := e.attempts[r.Subordinate]
		if child == nil || !child.serves(t, b) || child.State != protocol.StatePrepared || (child.lastAgent() != nil) != b.Last {
			return &protocol.Reason{Code: protocol.ReasonLostWork, Agent: b.Agent, Message: "the agents that it called are not prepared"}
		}
	}
	return t.checkResults(b, r.Results)
}

func (t *Tx) checkResults(b *Branch, results []json.RawMessage) *protocol.Reason {
	size := sizeOf(results)
	for _, other := range t.Branches {
		size += sizeOf(other.Results)
	}
	if size > protocol.MaxPayloadBytes {
		return &protocol.Reason{
			Code: protocol.ReasonRefused, Agent: b.Agent,
			Message: fmt.Sprintf("the transaction's results have %d bytes, and the limit is %d", size, protocol.MaxPayloadBytes),
		}
	}
	return nil
}

func sizeOf(values []json.RawMessage) int {
	size := 0
	for _, value := range values {
		size += len(value) + 1
	}
	return size
}

// refused rolls back after an agent's no. If the cause may pass, that is not the
// result of the id.
func (e *Engine) refused(t *Tx, reason *protocol.Reason) {
	if !isTransient(reason) {
		e.decide(t, protocol.RolledBack, reason)
		return
	}
	if a := e.agents[reason.Agent]; a != nil && reason.Code == protocol.ReasonConflict {
		a.contendedUntil = e.now.Add(contentionMemory)
	}
	if t.repeatable && !e.now.Before(t.voteBy) {
		e.decide(t, protocol.RolledBack, &protocol.Reason{
			Code: protocol.ReasonVoteTimeout, Status: protocol.StatusVoteTimeout, Agent: reason.Agent,
			Message: fmt.Sprintf("no vote within %s; the last error was: %s", t.timeout(), reason.Message),
		})
		return
	}
	e.abandon(t, reason)
}

func isTransient(reason *protocol.Reason) bool {
	switch reason.Code {
	case protocol.ReasonConflict, protocol.ReasonLostWork, protocol.ReasonInterrupted, protocol.ReasonFailed, protocol.ReasonJobEnded:
		return true
	}
	return false
}

// abandon rolls the attempt back and frees its id. If the work is at hand, a new
// attempt takes over the id and the callers.
func (e *Engine) abandon(t *Tx, reason *protocol.Reason) {
	if t.Decision != "" {
		return
	}
	if t.Doubtful {
		// Running it again could double it, and a plain rollback could be a lie.
		t.Damaged = true
		e.decide(t, protocol.RolledBack, reason)
		e.damage(t)
		return
	}
	if t.recovered && t.repeatable && !e.mayPresumeRollback(t) {
		// A later attempt may have committed in entries that are lost. Advance comes back here.
		t.State = protocol.StatePreparing
		return
	}
	t.Abandoned = true
	e.disown(t)
	var next *Tx
	if t.repeatable && reason.Code != protocol.ReasonJobEnded && e.checkJob(t.Job) == nil {
		next = e.nextAttempt(t, reason)
		e.adopt(next)
		// Work that was accepted must be in the journal before its old attempt leaves it.
		e.startPreparing(next)
	}
	if t.Ending == "" && reason.Code != protocol.ReasonConflict {
		t.Ending = protocol.Implicit
	}
	e.decide(t, protocol.RolledBack, reason)
	if next != nil {
		// The old attempt's locks must go before the new one asks for them.
		e.deliverDecision(t)
		next.gate = t.gate
		e.advance(next)
	} else if c := t.talk.successor; c != nil {
		e.resubmit(t, *c)
	} else {
		e.leaveSaga(t)
	}
}

func (e *Engine) nextAttempt(t *Tx, reason *protocol.Reason) *Tx {
	next := &Tx{TxState: TxState{
		ID: t.ID, Attempt: e.names.next(e.now), Attempts: t.Attempts + 1, Digest: t.Digest,
		Options: t.Options, Wait: t.Wait, Detached: t.Detached, Job: t.Job, Step: t.Step,
		Started: t.Started, Trace: t.Trace, Timeline: t.Timeline.clone(),
	}, repeatable: true, ordered: true, voteBy: t.voteBy, waiters: t.waiters}
	t.waiters = nil
	for _, b := range t.Branches {
		again := &Branch{
			Agent: b.Agent, State: protocol.StateActive, Last: b.Last, Holder: b.Holder, Calls: b.Calls,
			Wait: b.Wait, Stateless: b.Stateless, PresumeNothing: b.PresumeNothing, NobodyWaits: b.NobodyWaits,
		}
		if a := e.agents[b.Agent]; a != nil {
			again.Database = a.Database
		}
		if b.publishes() {
			again.State = protocol.StatePrepared
		}
		if b.Agent == reason.Agent {
			again.link.failure = reason.Message
		}
		next.Branches = append(next.Branches, again)
	}
	e.note(next, protocol.EventNewAttempt, reason.Agent, string(reason.Code))
	return next
}

// resubmit runs a submission that had joined an attempt whose work was not at hand.
// The other submitters find the new attempt when they repeat their requests.
func (e *Engine) resubmit(t *Tx, c caller) {
	t.talk.successor = nil
	t.waiters = slices.DeleteFunc(t.waiters, func(w caller) bool { return w.Verb == protocol.VerbSubmit || w.Verb == protocol.VerbAwait })
	if err := e.submit(c); err != nil {
		e.refuse(c, err)
	}
}
