package twophase

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// conversation is the part of a transaction that follows its initiator from call
// to call. It is not journalled: a takeover rolls an open conversation back.
type conversation struct {
	// leaseEnds is when the initiator counts as dead.
	leaseEnds time.Time
	// silentSince is when a replica that holds the conversation's work went offline. It is zero while all such
	// replicas are online.
	silentSince time.Time
	// sequence is the number of the latest call. pending is that call while it runs, and value is what it
	// returned.
	sequence int
	pending  *protocol.Branch
	value    json.RawMessage
	bytes    int
	phase    phase
	// told says that the initiator has been sent the outcome.
	told bool
	// successor is a submission that runs if this attempt is abandoned.
	successor *kernel.Caller
}

// phase is how far the initiator of a conversation has come.
type phase uint8

const (
	calling phase = iota
	// idling means that the work of a managed transaction has ended.
	idling
	// voting means that a vote was asked for, as opposed to a commit in one phase.
	voting
)

func (t *Tx) isIdle() bool { return t.role == roleManaged && t.conversation.phase != calling }

// lingers reports whether an abandoned attempt stays in memory so that its
// initiator can learn the reason, which the archive will not have.
func (t *Tx) lingers() bool { return t.converses() && t.Abandoned && !t.conversation.told }

func lease(k *kernel.Kernel) time.Duration { return max(2*k.Config.LinkTimeout, 2*time.Second) }

func (t *Tx) renew() {
	if !t.isIdle() {
		t.conversation.leaseEnds = t.k.Now.Add(lease(t.k))
	}
}

// Begin opens a conversation.
func (m *Machine) Begin(c kernel.Caller) error {
	if c.Transaction == nil || c.Transaction.ID == "" || len(c.Transaction.ID) > protocol.MaxIDBytes || c.Ref == "" {
		return fmt.Errorf("a begin needs a ref, and an id of 1 to %d bytes", protocol.MaxIDBytes)
	}
	id := c.Transaction.ID
	if err := c.Transaction.Options.Validate(); err != nil {
		return err
	}
	if c.Superior != nil {
		return m.beginSubordinate(c)
	}
	t := m.ids[id]
	switch {
	case t == nil:
		if pointer, found := m.k.Archive.ByID(id); found {
			m.k.Recall(c, pointer, "", nil)
			return nil
		}
		t = m.newConversation(c)
		if err := t.admit(); err != nil {
			return err
		}
		t.adopt()
	case !t.converses():
		return kernel.ReusedID(id)
	case t.Owner != c.Ref && t.Decision == "":
		return t.wrongState("another caller is running this id")
	}
	t.showTo(c)
	t.advance()
	return nil
}

func (m *Machine) newConversation(c kernel.Caller) *Tx {
	t := m.newAttempt(c, c.Transaction.ID, c.Transaction.Options)
	t.role, t.Owner = roleConversation, kernel.Clip(c.Ref)
	if c.Managed {
		t.role = roleManaged
	}
	t.renew()
	return t
}

func (t *Tx) converse() {
	if t.timer.ReachedOrWake(t.k.LeaseEnds(t.conversation.leaseEnds, lease(t.k))) {
		t.endOpen(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the initiator gave no sign of life"})
		return
	}
	if b := t.conversation.lostBranch(t); b != nil {
		t.abandon(&protocol.Reason{
			Code: protocol.ReasonLostWork, Agent: b.Agent,
			Message: "the replica that held its work has stopped, or cannot be heard",
		})
		return
	}
	if t.conversation.pending == nil {
		return
	}
	b := t.branchOf(t.conversation.pending.Agent)
	if t.timer.ReachedOrWake(t.voteBy) {
		t.failCall(&protocol.Reason{
			Code: protocol.ReasonFailed, Agent: b.Agent,
			Message: fmt.Sprintf("no result within %s: %s", t.timeout(), b.link.describe()),
		})
		return
	}
	b.request(t, protocol.KindCall)
}

// lostBranch returns a branch whose replica is gone, or nil. If the agent has no other replica online, the silent
// replica may only be cut off, and still have the work when it is back. So lostBranch first waits for the
// transaction's timeout.
func (v *conversation) lostBranch(t *Tx) *Branch {
	for _, b := range t.Branches {
		if a := t.k.Agent(b.Agent); b.Session != "" && !slices.Contains(a.Replicas, b.Replica) {
			if v.silentSince.IsZero() {
				v.silentSince = t.k.Now
			}
			if len(a.Replicas) > 0 || t.timer.ReachedOrWake(v.silentSince.Add(t.timeout())) {
				return b
			}
			return nil
		}
	}
	v.silentSince = time.Time{}
	return nil
}

// endOpen rolls back a conversation whose initiator has gone.
func (t *Tx) endOpen(reason *protocol.Reason) {
	if t.State == protocol.StateRollbackRequired {
		t.Ending = protocol.Explicit
	}
	t.abandon(reason)
}

func call(t *Tx, c kernel.Caller) error {
	switch {
	case c.Call == nil || c.Sequence < 1:
		return errors.New("a call needs an operation and a sequence")
	case c.Sequence == t.conversation.sequence || t.Decision != "":
		t.waiters.Add(c)
		return nil
	case t.recovered:
		return nil
	case t.State != protocol.StateActive || t.isIdle():
		return t.wrongState("it takes no more calls")
	case t.conversation.pending != nil || c.Sequence < t.conversation.sequence:
		return t.wrongState("it takes one call at a time")
	case c.Sequence > protocol.MaxCalls:
		return fmt.Errorf("a transaction has at most %d operations", protocol.MaxCalls)
	}
	b, err := enlistCall(t, *c.Call)
	if err != nil {
		return err
	}
	b.link = link{}
	b.show(t.k.Shown(*c.Call))
	t.conversation.sequence, t.conversation.pending, t.conversation.value = c.Sequence, c.Call, nil
	t.voteBy = t.k.Now.Add(t.timeout())
	t.waiters.Add(c)
	t.note(protocol.EventCall, b.Agent, c.Call.Op)
	return nil
}

// enlistCall finds or adds the branch for a conversation's call. It refuses a call that would make the commit
// impossible, before any work is done.
func enlistCall(t *Tx, call protocol.Branch) (*Branch, error) {
	if err := call.Validate(); err != nil {
		return nil, err
	}
	if t.conversation.bytes+len(call.Args) > protocol.MaxPayloadBytes {
		return nil, fmt.Errorf("the payload is too large: the limit for a transaction is %d bytes", protocol.MaxPayloadBytes)
	}
	if a := t.k.Agent(call.Agent); a != nil && a.Stateless {
		return nil, fmt.Errorf("agent %q keeps no transaction open between calls: pass its operation to the commit", a.Name)
	}
	draft := t.draft()
	if named := t.Options.LastAgent; named != protocol.NoLastAgent && named != call.Agent && t.branchOf(named) == nil {
		draft.Options.LastAgent = ""
	}
	asWork := &protocol.Transaction{Branches: []protocol.Branch{call}}
	if err := plan(draft, asWork, kernel.Caller{Request: &protocol.Request{Verb: protocol.VerbCall}}); err != nil {
		return nil, err
	}
	if t.branchOf(call.Agent) == nil {
		if err := admitAt(t, call.Agent); err != nil {
			return nil, err
		}
	}
	t.conversation.bytes += len(call.Args)
	return enlist(t, call)
}

func (t *Tx) receiveReturn(b *Branch, r *protocol.Record) {
	if b.link.Kind != protocol.KindCall || t.Decision != "" {
		return
	}
	count := 1
	if !t.converses() {
		count = len(b.Calls)
	}
	// Ignore the answer to an earlier call, or to a copy that ran at another replica.
	if r.Done != b.Done+count || (b.Session != "" && r.Session != b.Session) {
		return
	}
	reason := t.checkResults(b, r.Results)
	if r.Reason != nil || len(r.Results) != count || r.Session == "" {
		reason = kernel.ReasonFrom(b.Agent, r.Reason)
	}
	switch {
	case reason == nil:
		b.link, b.Session, b.Replica, b.Done = link{}, kernel.Clip(r.Session), kernel.Clip(r.Replica), r.Done
		b.Results = append(b.Results, r.Results...)
		t.conversation.pending, t.conversation.value = nil, r.Results[0]
		if t.converses() {
			t.note(protocol.EventReturn, b.Agent, "")
		}
	case t.converses():
		t.failCall(reason)
	default:
		t.rollBackFor(reason)
	}
}

// failCall moves the conversation to rollback_required, because the agent has lost the work of earlier calls too.
func (t *Tx) failCall(reason *protocol.Reason) {
	t.branchOf(reason.Agent).link = link{}
	t.conversation.pending = nil
	t.State, t.Reason = protocol.StateRollbackRequired, reason
	t.note(protocol.EventFailure, reason.Agent, reason.Message)
}

func keepAlive(t *Tx, c kernel.Caller) error {
	t.k.Respond(kernel.Open, c, protocol.Response{})
	return nil
}

func requireRollback(t *Tx, c kernel.Caller) error {
	if t.State == protocol.StateActive && !t.recovered {
		t.conversation.pending = nil
		t.State, t.Reason = protocol.StateRollbackRequired, &protocol.Reason{
			Code: protocol.ReasonRequested, Message: kernel.Clip(c.Message),
		}
	}
	if !t.isOpen() && t.Decision != protocol.RolledBack {
		return t.wrongState("its commit has been asked for")
	}
	t.showTo(c)
	return nil
}

func commit(t *Tx, c kernel.Caller) error {
	switch {
	case t.Superior != nil:
		return t.wrongState("only its superior commits it")
	case t.role == roleManaged && (t.State == protocol.StatePrepared || t.Forced != nil):
		t.takeDecision(protocol.Committed, nil)
	case t.isOpen() && !t.recovered:
		if err := t.closeConversation(c); err != nil {
			return err
		}
	case t.conversation.phase == voting && t.Decision == "":
		return t.wrongState("its vote is outstanding")
	}
	t.waiters.Add(c)
	return nil
}

// closeConversation adds the work that came with the commit or prepare request, and starts the prepare wave.
func (t *Tx) closeConversation(c kernel.Caller) error {
	switch {
	case t.State == protocol.StateRollbackRequired:
		return &protocol.Error{
			Code: protocol.CodeWrongState, ID: t.ID,
			Message: "it is rollback_required, so only rollback is accepted", Reason: t.Reason,
		}
	case t.conversation.pending != nil:
		return t.wrongState("a call is still running")
	case t.role == roleManaged && !t.isIdle():
		return t.wrongState("its work has not been ended")
	}
	work := cmp.Or(c.Transaction, &protocol.Transaction{})
	if err := work.ValidateRest(); err != nil {
		return err
	}
	draft := t.draft()
	draft.Options.CommitID = cmp.Or(work.CommitID, t.Options.CommitID)
	if c.Job != nil && t.Job != nil {
		// A conversation takes its place among the job's commits when it ends.
		draft.Job = &protocol.JobRun{Name: t.Job.Name, Run: t.Job.Run, OnEnd: t.Job.OnEnd, Place: c.Job.Place}
	}
	if err := errors.Join(plan(draft, work, c), job.CheckPlace(draft.Job)); err != nil {
		return err
	}
	t.TxState, t.Branches = draft.TxState, draft.Branches
	t.Ending, t.voteBy = ending(c), t.k.Now.Add(t.timeout())
	t.startPreparing()
	return nil
}

func ending(c kernel.Caller) protocol.Ending {
	if c.Ending == protocol.Implicit {
		return protocol.Implicit
	}
	return protocol.Explicit
}

func rollback(t *Tx, c kernel.Caller) error {
	reason := &protocol.Reason{Code: protocol.ReasonRequested, Message: kernel.Clip(c.Message)}
	switch {
	case t.role == roleManaged && t.Forced != nil:
		t.compareForced(protocol.RolledBack)
	case t.Decision == protocol.RolledBack || (t.recovered && t.State != protocol.StatePrepared && t.Decision == ""):
	case t.Decision != "" || t.State == protocol.StateLastAgentPending || t.voteMayBeCounted():
		return t.wrongState("it is too late to roll it back")
	default:
		if t.State == protocol.StateRollbackRequired {
			reason = t.Reason
		} else if c.Detach {
			// The initiator gave up, which says nothing about the work.
			reason.Code = protocol.ReasonInterrupted
		}
		t.Ending = ending(c)
		t.conversation.told = true
		t.rollBackFor(reason)
	}
	t.waiters.Add(c)
	return nil
}
