package saga

import (
	"github.com/syncpoint-go/syncpoint/protocol"
)

// outsideCall is an operation at a stateless agent, such as one in front of an HTTP service. There is no marker, so nobody
// can be asked what became of the step. The saga accounts for each copy of the request that it has sent instead.
type outsideCall struct{ operation }

func (outsideCall) traits() traits { return traits{atAgent: true, noMarker: true} }

func (outsideCall) wanted(st *step) protocol.Kind {
	if st.Unconfirmed {
		return ""
	}
	wanted := st.wantedByState()
	if wanted == protocol.KindAsk && st.isPivot() && !st.Omitted {
		// The only way to ask an outside service for an outcome is to make the same call again.
		return protocol.KindStep
	}
	return wanted
}

func (o outsideCall) serve(st *step, wanted protocol.Kind) {
	if st.Doubtful && (st.Omitted || (st.isPivot() && st.saga.Reason != nil)) {
		// To ask for the outcome is to run the step, and the saga may never have come to the step before the restore.
		st.holdForOperator(stepMayHaveRun)
		return
	}
	if send := o.nextSend(st, wanted); send != nil {
		send.Record.Copies = st.open.add()
		st.k.Emit(st.saga.gate, send)
	}
}

func (o outsideCall) receive(st *step, r *protocol.Record) {
	o.countRedelivery(st, r)
	st.open.answered(r, st.sent)
	if st.Unconfirmed {
		// An operator's word that the step has not happened is never confirmed, as the service may yet carry out a copy.
		if !st.contradictsOperator(r) && !st.open.any() && st.State != protocol.StateRefused {
			st.confirmAs(st.State)
		}
		return
	}
	refusal := o.takeAnswer(st, r)
	switch {
	case refusal == nil:
	case !st.isPivot() || !st.open.any():
		st.refused(refusal)
	case st.request.Kind != "":
		// A service may refuse a repeat because the first try is still running.
		st.failed("an earlier try may have taken effect, so this refusal is not final: " + refusal.Message)
	}
}

// weighRefusal leaves a step doubtful, as a refusal speaks only for the latest try.
func (outsideCall) weighRefusal(st *step) bool { return st.sent > 1 && !st.isPivot() }

func (outsideCall) undo(st *step) { st.compensateOrKeep() }

// assumeRun has the step compensated in any case. A pivot has no compensation, so it waits for an operator.
func (outsideCall) assumeRun(st *step) bool {
	if st.isPivot() {
		return false
	}
	st.Omitted = false
	st.moveTo(protocol.StateCompleted)
	return true
}

func (o outsideCall) mayStillRun(st *step) bool { return o.operation.mayStillRun(st) && st.open.any() }

// mayContradictOperator waits for the retention time at most, as the agent may never answer.
func (outsideCall) mayContradictOperator(st *step) bool {
	return st.Unconfirmed && !st.saga.reachedOrWake(st.Started.Add(st.k.Config.Retention))
}

// copies accounts for the requests that a stateless agent was sent about one step. Each copy carries one bit, which the
// agent's answer gives back.
type copies struct {
	bits uint32
	// next is the number of the next copy's bit.
	next uint8
}

// uncounted stands for copies that have no bit of their own, such as those of an earlier owner. No answer clears it.
const uncounted = 1 << 31

func (c *copies) any() bool { return c.bits != 0 }

func (c *copies) clear() { c.bits = 0 }

// add returns the bit of a new copy.
func (c *copies) add() uint32 {
	bit := uint32(1) << c.next
	if c.bits&bit != 0 {
		c.bits |= uncounted
	}
	c.bits |= bit
	c.next = (c.next + 1) % 31
	return bit
}

// answered clears the copies that a record shows to be over: copies of a step if they had no effect, and copies of a
// compensation however they ended. Sent counts the copies of the step.
func (c *copies) answered(r *protocol.Record, sent int) {
	switch {
	case c.bits == 0:
	case r.Redelivered:
		c.bits |= uncounted
	case r.Answers == protocol.KindStep && !r.NoEffect && r.Outcome != protocol.RolledBack:
	case r.Copies == 0 && sent == 1 && r.Answers == protocol.KindStep:
		// An agent that gives no bits back can only mean the one copy.
		c.bits = 0
	default:
		c.bits &^= r.Copies &^ uncounted
	}
}
