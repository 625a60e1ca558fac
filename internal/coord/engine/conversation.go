package engine

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// conversation is the part of a transaction that follows its initiator from call
// to call. It is not journalled: a takeover rolls an open conversation back.
type conversation struct {
	// leaseEnds is when the initiator counts as dead.
	leaseEnds time.Time
	// sequence is the number of the latest call, pending the call while it runs, and
	// value what it returned.
	sequence int
	pending  *protocol.Branch
	value    json.RawMessage
	bytes    int
	// voting says that the superior asked for a vote, not for a commit in one phase.
	voting bool
	// told says that the initiator has heard the outcome.
	told bool
	// successor is a submission that runs if this attempt is abandoned.
	successor *caller
}

// lingers reports whether an abandoned attempt stays in memory so that its
// initiator can learn the reason, which the archive will not have.
func (c *conversation) lingers(t *Tx) bool { return t.Conversation && t.Abandoned && !c.told }

func (e *Engine) renew(t *Tx) {
	if !t.Idle {
		t.talk.leaseEnds = e.now.Add(e.lease())
	}
}

func (e *Engine) lease() time.Duration { return max(2*e.config.LinkTimeout, 2*time.Second) }

func (e *Engine) begin(c caller) error {
	if c.Transaction == nil || c.Transaction.ID == "" || len(c.Transaction.ID) > protocol.MaxIDBytes || c.Ref == "" {
		return fmt.Errorf("a begin needs a ref, and an id of 1 to %d bytes", protocol.MaxIDBytes)
	}
	id := c.Transaction.ID
	if err := c.Transaction.Options.Validate(); err != nil {
		return err
	}
	if c.Superior != nil {
		return e.beginSubordinate(c)
	}
	t := e.ids[id]
	switch {
	case e.sagaIDs[id] != nil:
		return reusedID(id)
	case t == nil:
		if pointer, found := e.archive.ByID(id); found {
			e.recall(c, pointer, "")
			return nil
		}
		t = e.newConversation(c)
		if err := e.admit(t); err != nil {
			return err
		}
		e.adopt(t)
	case !t.Conversation:
		return reusedID(id)
	case t.Owner != c.Ref && t.Decision == "":
		return wrongState(t, "another caller is running this id")
	}
	e.respondWithState(t, c)
	e.advance(t)
	return nil
}

func (e *Engine) newConversation(c caller) *Tx {
	t := e.newTx(c, c.Transaction.ID, c.Transaction.Options)
	t.Conversation, t.Owner, t.Managed = true, clip(c.Ref), c.Managed
	e.renew(t)
	return t
}

func (e *Engine) respondWithState(t *Tx, c caller) {
	result := e.result(t)
	e.respond(t.gate, c, protocol.Response{Result: &result, Journal: e.history.Journal, LeaseMillis: e.lease().Milliseconds()})
}

// inConversation finds the transaction that a request is about, by attempt, or for
// an outside manager by id.
func inConversation(handle func(*Engine, *Tx, caller) error) func(*Engine, caller) error {
	return func(e *Engine, c caller) error {
		if c.Journal != "" && c.Journal != e.history.Journal {
			return protocol.Errorf(protocol.CodeUnknown, c.ID, "the outcome is unknown: the journal that it began in was wiped or replaced")
		}
		t := e.attempts[c.Attempt]
		if c.Attempt == "" {
			t = e.ids[c.ID]
		}
		if t == nil {
			return e.answerGone(c)
		}
		if (c.Attempt == "" && !t.Managed) || (!t.Conversation && c.Verb != protocol.VerbReport) {
			return wrongState(t, "it is not a conversation of this caller")
		}
		if t.archived {
			e.respondWithState(t, c)
			return nil
		}
		e.renew(t)
		if err := handle(e, t, c); err != nil {
			return err
		}
		e.advance(t)
		return nil
	}
}

// answerGone answers for a conversation that is not in memory. Success is reported
// only from a record of it.
func (e *Engine) answerGone(c caller) error {
	pointer, found := e.archive.ByAttempt(c.Attempt)
	if c.Attempt == "" {
		pointer, found = e.archive.ByID(c.ID)
	}
	switch {
	case found:
		e.recall(c, pointer, "")
	case c.Attempt == "":
		return e.notFound(c.ID)
	case !e.withinRetention(c.Attempt) || e.history.Alarm != "" || attemptMillis(c.Attempt) < e.history.Whole:
		return protocol.Errorf(protocol.CodeUnknown, c.ID, "the outcome is unknown: there is no record of attempt %s, and there may have been one", clip(c.Attempt))
	case e.mayHaveForgotten(c):
		e.answerForgotten(c)
	case e.mayPresume() && e.unheard(c.Attempt, c.Peers) == "":
		e.respond(e.barrier(), c, protocol.Response{Result: &protocol.Result{
			ID: c.ID, Attempt: c.Attempt, Outcome: protocol.RolledBack, State: protocol.StateRolledBack, Ending: protocol.Implicit,
			Reason: &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the coordinator changed, or lost touch with the initiator, before the decision"},
		}})
	}
	return nil
}

func (e *Engine) converse(t *Tx) {
	if t.agenda.reached(e.now, t.talk.leaseEnds) {
		e.endOpen(t, &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the initiator gave no sign of life"})
		return
	}
	if t.talk.pending == nil {
		return
	}
	b := t.branchOf(t.talk.pending.Agent)
	if t.agenda.reached(e.now, t.voteBy) {
		e.failCall(t, &protocol.Reason{Code: protocol.ReasonFailed, Agent: b.Agent, Message: fmt.Sprintf("no result within %s: %s", t.timeout(), b.link.describe())})
		return
	}
	e.request(t, b, protocol.KindCall)
}

// endOpen rolls back a conversation whose initiator has gone.
func (e *Engine) endOpen(t *Tx, reason *protocol.Reason) {
	if t.State == protocol.StateRollbackRequired {
		t.Ending = protocol.Explicit
	}
	e.abandon(t, reason)
}

func (e *Engine) call(t *Tx, c caller) error {
	switch {
	case c.Call == nil || c.Sequence < 1:
		return errors.New("a call needs an operation and a sequence")
	case c.Sequence == t.talk.sequence || t.Decision != "":
		t.waiters.add(c)
		return nil
	case t.recovered:
		return nil
	case t.State != protocol.StateActive || t.Idle:
		return wrongState(t, "it takes no more calls")
	case t.talk.pending != nil || c.Sequence < t.talk.sequence:
		return wrongState(t, "it takes one call at a time")
	case c.Sequence > protocol.MaxCalls:
		return fmt.Errorf("a transaction has at most %d operations", protocol.MaxCalls)
	}
	b, err := e.enlistCall(t, *c.Call)
	if err != nil {
		return err
	}
	b.link = link{}
	t.talk.sequence, t.talk.pending, t.talk.value = c.Sequence, c.Call, nil
	t.voteBy = e.now.Add(t.timeout())
	t.waiters.add(c)
	e.note(t, protocol.EventCall, b.Agent, c.Call.Op)
	return nil
}

// enlistCall refuses a call that would make the commit impossible, before any work.
func (e *Engine) enlistCall(t *Tx, call protocol.Branch) (*Branch, error) {
	if err := call.Validate(); err != nil {
		return nil, err
	}
	if t.talk.bytes+len(call.Args) > protocol.MaxPayloadBytes {
		return nil, fmt.Errorf("the payload is too large: the limit for a transaction is %d bytes", protocol.MaxPayloadBytes)
	}
	if a := e.agents[call.Agent]; a != nil && a.Stateless {
		return nil, fmt.Errorf("agent %q keeps no transaction open between calls: pass its operation to the commit", a.Name)
	}
	draft := &Tx{TxState: t.TxState}
	if named := t.Options.LastAgent; named != protocol.NoLastAgent && named != call.Agent && t.branchOf(named) == nil {
		draft.Options.LastAgent = ""
	}
	if err := e.plan(draft, &protocol.Transaction{Branches: []protocol.Branch{call}}, caller{Request: &protocol.Request{Verb: protocol.VerbCall}}); err != nil {
		return nil, err
	}
	if t.branchOf(call.Agent) == nil {
		if err := e.admitAt(t, call.Agent); err != nil {
			return nil, err
		}
	}
	t.talk.bytes += len(call.Args)
	return e.enlist(t, call)
}

func (e *Engine) receiveReturn(t *Tx, b *Branch, r *protocol.Record) {
	if b.link.kind != protocol.KindCall || t.Decision != "" {
		return
	}
	count := 1
	if !t.Conversation {
		count = len(b.Calls)
	}
	// The answer to an earlier call, or to a copy that ran at another replica.
	if r.Done != b.Done+count || (b.Session != "" && r.Session != b.Session) {
		return
	}
	reason := t.checkResults(b, r.Results)
	if r.Reason != nil || len(r.Results) != count || r.Session == "" {
		reason = reasonFrom(b.Agent, r.Reason)
	}
	switch {
	case reason == nil:
		b.link, b.Session, b.Replica, b.Done = link{}, clip(r.Session), clip(r.Replica), r.Done
		b.Results = append(b.Results, r.Results...)
		t.talk.pending, t.talk.value = nil, r.Results[0]
		if t.Conversation {
			e.note(t, protocol.EventReturn, b.Agent, "")
		}
	case t.Conversation:
		e.failCall(t, reason)
	default:
		e.refused(t, reason)
	}
}

// failCall leaves only rollback: the agent has lost the work of earlier calls too.
func (e *Engine) failCall(t *Tx, reason *protocol.Reason) {
	t.branchOf(reason.Agent).link = link{}
	t.talk.pending = nil
	t.State, t.Reason = protocol.StateRollbackRequired, reason
	e.note(t, protocol.EventFailure, reason.Agent, reason.Message)
}

func (e *Engine) keepAlive(_ *Tx, c caller) error {
	e.respond(0, c, protocol.Response{})
	return nil
}

func (e *Engine) requireRollback(t *Tx, c caller) error {
	if t.State == protocol.StateActive && !t.recovered {
		t.talk.pending = nil
		t.State, t.Reason = protocol.StateRollbackRequired, &protocol.Reason{Code: protocol.ReasonRequested, Message: clip(c.Message)}
	}
	if !t.isOpen() && t.Decision != protocol.RolledBack {
		return wrongState(t, "its commit has been asked for")
	}
	e.respondWithState(t, c)
	return nil
}

func (e *Engine) commit(t *Tx, c caller) error {
	switch {
	case t.Superior != nil:
		return wrongState(t, "only its superior commits it")
	case t.Managed && (t.State == protocol.StatePrepared || t.Forced != nil):
		e.answered(t, protocol.Committed, nil)
	case t.isOpen() && !t.recovered:
		if err := e.closeConversation(t, c); err != nil {
			return err
		}
	case t.talk.voting && t.Decision == "":
		return wrongState(t, "its vote is outstanding")
	}
	t.waiters.add(c)
	return nil
}

// closeConversation adds the last work and starts the prepare wave.
func (e *Engine) closeConversation(t *Tx, c caller) error {
	switch {
	case t.State == protocol.StateRollbackRequired:
		return &protocol.Error{Code: protocol.CodeWrongState, ID: t.ID, Message: "it is rollback_required, so only rollback is accepted", Reason: t.Reason}
	case t.talk.pending != nil:
		return wrongState(t, "a call is still running")
	case t.Managed && !t.Idle:
		return wrongState(t, "its work has not been ended")
	}
	work := cmp.Or(c.Transaction, &protocol.Transaction{})
	if err := work.ValidateRest(); err != nil {
		return err
	}
	draft := &Tx{TxState: t.TxState}
	draft.Options.CommitID = cmp.Or(work.CommitID, t.Options.CommitID)
	if c.Job != nil && t.Job != nil {
		// A conversation takes its place among the job's commits when it ends.
		draft.Job = &protocol.JobRun{Name: t.Job.Name, Run: t.Job.Run, OnEnd: t.Job.OnEnd, Place: c.Job.Place}
	}
	if err := errors.Join(e.plan(draft, work, c), checkPlace(draft.Job)); err != nil {
		return err
	}
	t.TxState = draft.TxState
	t.Ending, t.voteBy = ending(c), e.now.Add(t.timeout())
	e.startPreparing(t)
	return nil
}

func ending(c caller) protocol.Ending {
	if c.Ending == protocol.Implicit {
		return protocol.Implicit
	}
	return protocol.Explicit
}

func (e *Engine) rollback(t *Tx, c caller) error {
	reason := &protocol.Reason{Code: protocol.ReasonRequested, Message: clip(c.Message)}
	switch {
	case t.Managed && t.Forced != nil:
		e.compareForced(t, protocol.RolledBack)
	case t.Decision == protocol.RolledBack || (t.recovered && t.State != protocol.StatePrepared && t.Decision == ""):
	case t.Decision != "" || t.State == protocol.StateLastAgentPending || e.isCounted(t):
		return wrongState(t, "it is too late to roll it back")
	default:
		if t.State == protocol.StateRollbackRequired {
			reason = t.Reason
		} else if c.Detach {
			// The initiator gave up, which says nothing about the work.
			reason.Code = protocol.ReasonInterrupted
		}
		t.Ending, t.talk.told = ending(c), true
		e.refused(t, reason)
	}
	t.waiters.add(c)
	return nil
}
