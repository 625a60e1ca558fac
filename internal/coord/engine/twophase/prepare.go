package twophase

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Two transactions that prepare in parallel can each hold a lock in one database and wait for the other's lock in
// a second database. Neither database sees that deadlock. So a parallel attempt waits only briefly for locks.
// After a conflict it runs again with its agents in name order, which cannot deadlock. For a while, all new
// transactions at that agent use that order too.
const (
	parallelLockWait = 100 * time.Millisecond
	longestLockWait  = 16 * time.Second
	contentionMemory = 5 * time.Second
)

// contention records lock conflicts at an agent: until when its new transactions prepare in agent order, and how
// long work last waited in the agent's queue.
type contention struct {
	until  time.Time
	queued time.Duration
}

func (t *Tx) lockWait() time.Duration {
	if !t.ordered && !t.converses() && len(t.Branches) > 1 && !t.Branches[1].publishes() {
		return parallelLockWait
	}
	// Conversations and trees take locks in their own order, so they can deadlock. Unequal waits let one side win.
	return backoff.Jitter(backoff.Delay(kernel.LockWait, longestLockWait, t.Attempts-2), t.Attempt, 0)
}

func (t *Tx) startPreparing() {
	t.State = protocol.StatePreparing
	presumeNothing, prepares := false, false
	for _, b := range t.Branches {
		presumeNothing = presumeNothing || b.PresumeNothing
		prepares = prepares || (!b.Last && !b.publishes())
		if !t.converses() && t.k.Now.Before(t.m.contended[b.Agent].until) {
			t.ordered = true
		}
	}
	if prepares {
		t.note(protocol.EventPrepareWave, "", "")
	}
	if (presumeNothing || t.Detached) && (!prepares || !t.isTraced()) {
		t.journal()
	}
}

func (t *Tx) gatherVotes() {
	missing := t.missingVotes(make([]*Branch, 0, 4))
	last := t.lastAgent()
	if len(missing) == 0 {
		switch {
		case t.Superior != nil || (t.role == roleManaged && t.conversation.phase == voting):
			t.vote()
			return
		case last == nil:
			t.decide(protocol.Committed, nil)
			return
		case last.Holder != "" || t.k.IsOnline(last.Agent):
			t.handOff(last)
			return
		}
		// A handoff to an agent that is away would put every branch in doubt.
		missing = append(missing, last)
	}
	if t.timer.ReachedOrWake(t.voteBy) {
		t.timeOut(missing[0])
		return
	}
	if t.ordered {
		missing = missing[:1]
	}
	for _, b := range missing {
		switch {
		case !b.Last:
			b.State = protocol.StatePreparing
			b.request(t, protocol.KindPrepare)
		case t.takesLocksEarly(b):
			b.request(t, protocol.KindCall)
		}
	}
}

// missingVotes appends the branches that the prepare wave waits for to missing, which must be empty.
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

// takesLocksEarly reports whether b is a last agent that still has to run its operations before the handoff, so
// that locks are taken in agent order.
func (t *Tx) takesLocksEarly(b *Branch) bool {
	return t.ordered && b.Last && b.Holder == "" && b.Session == "" &&
		slices.ContainsFunc(t.Branches, func(other *Branch) bool { return other.Agent > b.Agent })
}

func (t *Tx) timeOut(b *Branch) {
	reason := &protocol.Reason{
		Code: protocol.ReasonVoteTimeout, Status: protocol.StatusVoteTimeout, Agent: b.Agent,
		Message: fmt.Sprintf("no vote within %s", t.timeout()),
	}
	if b.link.failure != "" {
		reason.Message += "; the last error was: " + b.link.failure
	}
	unheard := slices.DeleteFunc(t.missingVotes(nil), func(b *Branch) bool { return b.link.failure != "" })
	t.decide(protocol.RolledBack, reason)
	for _, b := range unheard {
		b.contact = silent
	}
}

func (t *Tx) receiveVote(b *Branch, r *protocol.Record) {
	if b.Last {
		t.receiveDelegation(b, r)
		return
	}
	if t.State != protocol.StatePreparing || b.State != protocol.StatePreparing || t.recovered {
		return
	}
	t.note(protocol.EventVote, b.Agent, string(r.Vote))
	b.link, b.Replica, b.Session = link{}, kernel.Clip(r.Replica), ""
	if r.Vote != protocol.VoteYes && r.Vote != protocol.VoteReadOnly {
		t.rollBackFor(kernel.ReasonFrom(b.Agent, r.Reason))
		return
	}
	if reason := t.checkVote(b, r); reason != nil {
		t.rollBackFor(reason)
		return
	}
	b.Results = append(b.Results, r.Results...)
	b.State, b.Reliable, b.Subordinate = protocol.StatePrepared, r.Reliable, r.Subordinate
	if r.Vote == protocol.VoteReadOnly {
		b.State = protocol.StateReadOnly
	}
}

func (t *Tx) checkVote(b *Branch, r *protocol.Record) *protocol.Reason {
	if r.Subordinate != "" {
		child := t.m.attempts[r.Subordinate]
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
