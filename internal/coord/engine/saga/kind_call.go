package saga

import (
	"github.com/syncpoint-go/syncpoint/protocol"
)

// call is an operation at an agent with a database. The agent stores a marker in the operation's transaction, so it can
// always say what became of the step, and can bar a step that has not run.
type call struct{ operation }

func (call) traits() traits { return traits{atAgent: true} }

func (c call) wanted(st *step) protocol.Kind {
	switch {
	case st.Unconfirmed && st.isBeingUndone():
		return protocol.KindCompensate
	case st.Unconfirmed, c.needsVerifying(st):
		return protocol.KindAsk
	}
	return st.wantedByState()
}

func (c call) serve(st *step, wanted protocol.Kind) {
	if send := c.nextSend(st, wanted); send != nil {
		st.k.Emit(st.saga.gate, send)
	}
}

func (c call) receive(st *step, r *protocol.Record) {
	c.countRedelivery(st, r)
	switch {
	case st.Unconfirmed:
		c.confirm(st, r)
	case r.Kind == protocol.KindAck && c.needsVerifying(st):
		c.verify(st, r)
	default:
		if refusal := c.takeAnswer(st, r); refusal != nil {
			st.refused(refusal)
		}
	}
}

func (call) undo(st *step) {
	if st.State == protocol.StateRunning && st.plan().NoCompensation {
		// The outcome is found out first, so that the step cannot take effect after the steps before it are undone.
		return
	}
	st.compensateOrKeep()
}

func (call) needsVerifying(st *step) bool {
	isDone := st.State == protocol.StateCompleted || st.State == protocol.StateAwaitingAnswer
	return st.Doubtful && isDone && st.saga.State == protocol.StateRunning && !st.saga.isIrreversible()
}

// verify takes the agent's word on whether a step that is done in the restored journal has been compensated since.
func (call) verify(st *step, r *protocol.Record) {
	if r.Answers != protocol.KindAsk {
		return
	}
	state := st.State
	if r.Outcome == protocol.RolledBack {
		st.saga.abort(st.reason(protocol.ReasonInterrupted, "it was compensated in the entries that the journal has lost"))
		state = protocol.StateCompensated
	}
	st.Doubtful, st.Error = false, ""
	st.moveTo(state)
}

// confirm takes the agent's answer about a step that an operator has marked or terminated.
func (c call) confirm(st *step, r *protocol.Record) {
	if st.contradictsOperator(r) || r.Kind != protocol.KindAck || r.Answers != c.wanted(st) {
		return
	}
	if st.State == protocol.StateRunning && r.Outcome == protocol.RolledBack {
		st.confirmAs(protocol.StateSkipped)
	} else {
		st.confirmAs(st.State)
	}
}

// mayContradictOperator has no time limit, as the marker answers whenever the agent comes back.
func (call) mayContradictOperator(st *step) bool { return st.Unconfirmed }
