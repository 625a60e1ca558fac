package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// caller is a request with the address of its sender.
type caller struct {
	*protocol.Request
	reply string
	// informed says that it has had an interim response.
	informed bool
}

// waiters are the callers that have yet to be answered.
type waiters []caller

// maxWaiters bounds them. One that is dropped comes back when it repeats its request.
const maxWaiters = 64

func (w *waiters) add(c caller) {
	for i, other := range *w {
		if other.Verb == c.Verb && (other.reply == c.reply || (c.Ref != "" && other.Ref == c.Ref)) {
			(*w)[i] = c
			return
		}
	}
	*w = append((*w)[max(0, len(*w)+1-maxWaiters):], c)
}

func (e *Engine) respond(g gate, c caller, response protocol.Response) {
	e.emit(g, &Reply{To: c.reply, Response: response})
}

// refuse says that the request changed nothing. A deposed owner must not say so of
// a request that its successor has taken, hence the barrier.
func (e *Engine) refuse(c caller, err error) {
	refusal := refusalOf(c, err)
	if e.storeFull == "" {
		e.respond(e.barrier(), c, protocol.Response{Error: refusal})
		return
	}
	if r := &e.refusals; len(r.replies) < maxRefusals {
		if r.replies = append(r.replies, &Reply{To: c.reply, Response: protocol.Response{Error: refusal}}); r.slot == 0 {
			e.timers.set(r, e.now.Add(refusalsEvery))
		}
	}
}

func refusalOf(c caller, err error) *protocol.Error {
	refusal, typed := errors.AsType[*protocol.Error](err)
	if !typed {
		id := c.ID
		if id == "" && c.Transaction != nil {
			id = c.Transaction.ID
		}
		refusal = protocol.Errorf(protocol.CodeInvalid, id, "%s", err)
	}
	return refusal
}

// refusals share a barrier now and then while the store is full, or callers who keep asking would
// fill the room that is kept for finishing.
type refusals struct {
	timer
	replies []*Reply
}

const (
	maxRefusals   = 10_000
	refusalsEvery = 400 * time.Millisecond
)

func (r *refusals) wake(e *Engine) {
	stored := e.barrier()
	for _, reply := range r.replies {
		e.emit(stored, reply)
	}
	r.replies = nil
}

func wrongState(t *Tx, why string) error {
	return protocol.Errorf(protocol.CodeWrongState, t.ID, "it is %s: %s", t.state(), why)
}

func (e *Engine) answerWaiters(t *Tx) {
	if len(t.waiters) == 0 {
		return
	}
	lingered := t.talk.lingers(t)
	released := t.Decision != "" && (t.archived || e.released(t, t, false))
	t.waiters = slices.DeleteFunc(t.waiters, func(c caller) bool {
		var response protocol.Response
		last := t.lastAgent()
		switch {
		case c.Verb == protocol.VerbCall && t.Decision == "":
			if t.talk.pending != nil && t.talk.sequence == c.Sequence {
				return false
			}
			response.Value = t.talk.value
		case released, c.Verb == protocol.VerbCall:
			t.talk.told = true
		case c.Detach && (t.Detached || t.Decision != ""):
		case c.Verb == protocol.VerbPrepare && t.State == protocol.StatePrepared:
		case last != nil && last.State == protocol.StateLastAgentPending && !last.asked &&
			last.Holder != "" && last.Holder == c.Ref && c.Verb != protocol.VerbReport:
			key := e.keyOf(t, last)
			response.Handoff, response.Database, response.LeaseMillis = &key, last.Database, e.lease().Milliseconds()
		default:
			return false
		}
		result := e.result(t)
		if c.Verb == protocol.VerbCall {
			// Each answer would otherwise repeat all earlier ones.
			result.Branches = nil
		}
		response.Result = &result
		e.respond(t.gate, c, response)
		return true
	})
	if lingered && t.talk.told && !t.archived {
		e.deliverDecision(t)
	}
	e.informWaiters(t)
}

// informWaiters sends the decision to those who wait for resync, as they may stop waiting. An
// attempt that was given up says nothing of its id.
func (e *Engine) informWaiters(t *Tx) {
	if t.Decision == "" || (t.Abandoned && !t.Conversation) {
		return
	}
	failed := slices.ContainsFunc(t.Branches, func(b *Branch) bool { return !b.ended() && (b.linkFailed || !e.isOnline(b.Agent)) })
	for i := range t.waiters {
		if c := &t.waiters[i]; c.Interim && !c.informed && (failed || t.agenda.reached(e.now, t.decided.Add(e.config.LinkTimeout/16))) {
			result := e.result(t)
			c.informed, result.ResyncInProgress = true, true
			e.respond(t.gate, *c, protocol.Response{Result: &result, Interim: true})
		}
	}
}

// released applies the wait-for-outcome rules: it reports whether those who wait
// for the decided transaction t may go. They wait at root, so its value alone counts, and it
// is the one to wake when that changes.
func (e *Engine) released(root, t *Tx, impatient bool) bool {
	if t.ResyncCancelled || t.Forgotten {
		return true
	}
	impatient = impatient || root.Wait == protocol.WaitNo
	all := true
	for _, b := range t.Branches {
		all = e.releasedFrom(root, t, b, impatient) && all
	}
	for _, child := range t.children {
		all = child.Decision != "" && e.released(root, child, impatient) && all
	}
	return all
}

func (e *Engine) releasedFrom(root, t *Tx, b *Branch, impatient bool) bool {
	switch {
	case b.ended():
		return true
	case b.State.InDoubt() && t.Forced != nil && t.Forced.Ending == protocol.Implicit:
		// The option that forced the decision exists so as not to wait for the real one.
		return true
	case b.State == protocol.StateCommitting && b.Reliable && root.Options.AcceptReliable:
		return true
	case !impatient && !b.NobodyWaits:
		return false
	case b.State == protocol.StateRollingBack && !b.PresumeNothing:
		return b.linkFailed || root.agenda.reached(e.now, t.decided.Add(e.config.LinkTimeout))
	}
	// One link timeout for the wave, and one for the single resync attempt.
	return root.agenda.reached(e.now, t.decided.Add(2*e.config.LinkTimeout))
}

// initiatorWait resolves the wait-for-outcome option where there is nobody to inherit from.
func initiatorWait(option protocol.Wait, plainDatabase bool) protocol.Wait {
	if option == protocol.WaitNo || option == protocol.WaitInheritOrNo || (option == "" && plainDatabase) {
		return protocol.WaitNo
	}
	return protocol.WaitYes
}

func agentWait(option, initiator protocol.Wait, presumeNothing bool) protocol.Wait {
	if option != protocol.WaitYes && option != protocol.WaitNo && !presumeNothing {
		return initiator
	}
	return initiatorWait(option, false)
}
