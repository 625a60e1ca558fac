package twophase

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Submit starts a transaction whose id is free.
func (m *Machine) Submit(c kernel.Caller, digest string) error {
	work := c.Transaction
	t := m.newAttempt(c, work.ID, work.Options)
	t.Digest, t.Detached = digest, c.Detach
	t.repeatable = true
	if err := plan(t, work, c); err != nil {
		return err
	}
	if err := t.admit(); err != nil {
		return err
	}
	t.waiters.Add(c)
	t.adopt()
	t.startPreparing()
	t.advance()
	return nil
}

// Settle stores a result for a free id without running anything, and returns the gate of that entry.
func (m *Machine) Settle(c kernel.Caller, digest string, outcome protocol.Outcome, reason *protocol.Reason) kernel.Gate {
	t := m.newAttempt(c, c.Transaction.ID, protocol.Options{})
	t.Digest, t.Damaged = digest, outcome == protocol.Damaged
	t.adopt()
	t.decide(protocol.RolledBack, reason)
	t.WakeSoon()
	return t.gate
}

// Check returns the error with which Submit would refuse the work for its content.
func (m *Machine) Check(work *protocol.Transaction) error {
	return plan(m.newTx(format.TxState{Options: work.Options}), work, ownSubmit)
}

// ownSubmit stands for the caller of a transaction that the engine starts by itself.
var ownSubmit = kernel.Caller{Request: &protocol.Request{Verb: protocol.VerbSubmit}}

// Join adds a caller to the attempt that runs under its id.
func (t *Tx) Join(c kernel.Caller, digest string) error {
	if t.Digest != digest {
		return kernel.ReusedID(t.ID)
	}
	if t.Decision == "" && !t.repeatable && t.Forced == nil {
		t.conversation.successor = &c
	}
	if c.Detach && !t.Detached && t.Decision == "" {
		if !t.repeatable {
			// The coordinator does not have the work, so it cannot journal it. The next attempt or the decision
			// answers the caller.
			t.waiters.Add(c)
			return nil
		}
		t.Detached = true
		t.journal()
	}
	t.waiters.Add(c)
	t.advance()
	return nil
}

func (m *Machine) newAttempt(c kernel.Caller, id string, options protocol.Options) *Tx {
	t := m.newTx(format.TxState{
		ID: id, Attempt: m.k.NewAttempt(), Attempts: 1, State: protocol.StateActive,
		Options: options, Job: c.Job, Started: m.k.Now, Trace: c.Trace, Root: c.Root,
		Timeline: make(format.Timeline, 0, 8),
	})
	t.voteBy = m.k.Now.Add(t.timeout())
	return t
}

func (t *Tx) admit() error {
	if err := t.m.jobs.Check(t.Job); err != nil {
		return err
	}
	bytes := 0
	for _, b := range t.Branches {
		if err := admitAt(t, b.Agent); err != nil {
			return err
		}
		for _, call := range b.Calls {
			// The arguments may be stored in the entries of the start, the handoff, the decision and the result.
			bytes += 5 * len(call.Args)
		}
	}
	return t.k.Admit(t.ID, int64(bytes), owed)
}

func admitAt(t *Tx, agent string) error {
	// More work would only wait in the agent's queue until its timeout.
	if c := t.m.contended[agent]; t.k.Now.Before(c.until) && c.queued > protocol.DefaultTimeout/2 {
		return protocol.Errorf(protocol.CodeBusy, t.ID,
			"busy: work waits %s for locks at agent %q; try again later",
			c.queued.Round(time.Second), agent)
	}
	if load := t.m.loads[agent]; load >= t.k.Config.MaxPerAgent {
		return protocol.Errorf(protocol.CodeBusy, t.ID,
			"busy: agent %q has %d unfinished transactions, which is its limit; try again later", agent, load)
	}
	return nil
}
