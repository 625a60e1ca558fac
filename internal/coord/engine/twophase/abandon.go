package twophase

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// rollBackFor rolls back after an agent's no. If the cause is transient, the attempt is abandoned, so the rollback
// does not become the result of the id.
func (t *Tx) rollBackFor(reason *protocol.Reason) {
	if !isTransient(reason) {
		t.decide(protocol.RolledBack, reason)
		return
	}
	if reason.Code == protocol.ReasonConflict {
		t.m.contended[reason.Agent] = contention{until: t.k.Now.Add(contentionMemory)}
	}
	if t.repeatable && !t.k.Now.Before(t.voteBy) {
		t.decide(protocol.RolledBack, &protocol.Reason{
			Code: protocol.ReasonVoteTimeout, Status: protocol.StatusVoteTimeout, Agent: reason.Agent,
			Message: fmt.Sprintf("no vote within %s; the last error was: %s", t.timeout(), reason.Message),
		})
		return
	}
	t.abandon(reason)
}

func isTransient(reason *protocol.Reason) bool {
	switch reason.Code {
	case protocol.ReasonConflict, protocol.ReasonLostWork, protocol.ReasonInterrupted, protocol.ReasonFailed, protocol.ReasonJobEnded:
		return true
	}
	return false
}

// abandon rolls the attempt back and frees its id. If the coordinator still has the work, a new attempt takes over
// the id and the waiting callers.
func (t *Tx) abandon(reason *protocol.Reason) {
	if t.Decision != "" {
		return
	}
	if t.Doubtful {
		// The work may have committed in lost entries. Running it again could apply it twice, and reporting a
		// plain rollback could be false.
		t.Damaged = true
		t.decide(protocol.RolledBack, reason)
		t.damage()
		return
	}
	if t.recovered && t.repeatable && !t.mayPresumeRollback() {
		// A later attempt may have committed in entries that are lost. advance calls abandon again once a rollback
		// may be presumed.
		t.State = protocol.StatePreparing
		return
	}
	t.Abandoned = true
	t.disown()
	var next *Tx
	if t.repeatable && reason.Code != protocol.ReasonJobEnded && t.m.jobs.Check(t.Job) == nil {
		next = t.nextAttempt(reason)
		next.adopt()
		// Work that was accepted must be in the journal before its old attempt leaves it.
		next.startPreparing()
	}
	if c := t.conversation.successor; next == nil && c != nil && t.Root != nil {
		// The submission that takes over the id goes on in the same trace.
		c.Request = new(*c.Request)
		c.Trace, c.Root, t.Root = t.Trace, t.Root, nil
	}
	if t.Ending == "" && reason.Code != protocol.ReasonConflict {
		t.Ending = protocol.Implicit
	}
	t.decide(protocol.RolledBack, reason)
	if next != nil {
		// The old attempt's locks must go before the new one asks for them.
		t.WakeSoon()
		next.gate = t.gate
		next.WakeSoon()
	} else if c := t.conversation.successor; c != nil {
		t.resubmit(*c)
	} else {
		t.leaveSaga()
	}
}

func (t *Tx) nextAttempt(reason *protocol.Reason) *Tx {
	next := t.m.newTx(format.TxState{
		ID: t.ID, Attempt: t.k.NewAttempt(), Attempts: t.Attempts + 1, Digest: t.Digest,
		Options: t.Options, Wait: t.Wait, Detached: t.Detached, Job: t.Job, Step: t.Step,
		Started: t.Started, Trace: t.Trace, Root: t.Root, Timeline: t.Timeline.Clone(),
	})
	next.repeatable = true
	next.ordered = true
	next.voteBy = t.voteBy
	next.waiters, t.waiters, t.Root = t.waiters, nil, nil
	for _, b := range t.Branches {
		again := &Branch{Branch: format.Branch{
			Agent: b.Agent, State: protocol.StateActive, Last: b.Last, Holder: b.Holder, Calls: b.Calls, Shown: b.Shown,
			Wait: b.Wait, Stateless: b.Stateless, PresumeNothing: b.PresumeNothing, NobodyWaits: b.NobodyWaits,
		}}
		if a := t.k.Agent(b.Agent); a != nil {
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
	next.note(protocol.EventNewAttempt, reason.Agent, string(reason.Code))
	return next
}

// resubmit runs a submission that had joined an abandoned attempt whose work the coordinator no longer had. The
// other submitters find the new attempt when they repeat their requests.
func (t *Tx) resubmit(c kernel.Caller) {
	t.conversation.successor = nil
	t.waiters = slices.DeleteFunc(t.waiters, func(w kernel.Caller) bool {
		return w.Verb == protocol.VerbSubmit || w.Verb == protocol.VerbAwait
	})
	t.WakeSoon()
	t.k.Requeue(c)
}
