package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func (st *step) isBeingUndone() bool {
	return st.State == protocol.StateCompensating || st.State == protocol.StateCompensated
}

// contradictsOperator reports whether an agent's record about an unconfirmed step shows work that the operator did not
// expect. If so, it reports the damage, and the step is no longer unconfirmed.
func (st *step) contradictsOperator(r *protocol.Record) bool {
	state := st.State
	undone := r.Undone && r.Answers == protocol.KindCompensate
	ran := r.Outcome == protocol.Committed && !st.isBeingUndone()
	switch {
	case undone && state == protocol.StateCompensating:
		state = protocol.StateCompensated
		st.reportDamage("its compensation has run, though the saga was terminated")
	case undone && state == protocol.StateCompensated:
		st.reportDamage(fmt.Sprintf("%s marked the compensation as done, and the agent has run it too", st.DoneBy))
	case ran && state == protocol.StateRunning:
		state = protocol.StateCompleted
		st.reportDamage("the step has taken effect, though the saga was terminated")
	case ran && state == protocol.StateRefused:
		st.reportDamage(fmt.Sprintf("%s said that the step had not happened, and it has", st.DoneBy))
	case ran:
		st.reportDamage(fmt.Sprintf("%s marked the step as done by hand, and the agent has run it too", st.DoneBy))
	default:
		return false
	}
	st.confirmAs(state)
	return true
}

func (st *step) confirmAs(state protocol.State) {
	st.Unconfirmed = false
	st.moveTo(state)
}

func (st *step) reportDamage(message string) {
	st.saga.reportDamage(st.reason(protocol.ReasonDamage, message))
}

// reportDamage tells the operators, and keeps the saga in memory until one of them forgets the damage.
func (s *Saga) reportDamage(reason *protocol.Reason) {
	s.Damaged, s.Forgotten, s.Damage = true, false, reason
	s.addEvent(protocol.Event{Kind: protocol.EventDamage, Detail: reason.Message, Step: reason.Step, Agent: reason.Agent})
	s.raise(protocol.Lifecycle{Kind: protocol.LifecycleDamaged, Step: reason.Step, Outcome: protocol.Damaged})
	s.k.Notify(s.gate, s.notice(protocol.NoticeDamage, reason.Agent, reason.String()))
}

// isDamaged reports whether there is damage that no operator has forgotten.
func (s *Saga) isDamaged() bool { return s.Damage != nil && !s.Forgotten }

func (s *Saga) forget(c kernel.Caller) {
	if !s.Forgotten {
		s.Forgotten, s.dirty = true, true
		s.note(protocol.EventOperator, kernel.OperatorName(c)+" forgot the damage")
		s.advance()
	} else {
		// An owner that has been replaced would not know of damage that was found since.
		s.gate = s.k.Barrier()
	}
	s.respond(c)
}

// staysInMemory reports whether a saga with an outcome is kept out of the archive, as damage has been found or may yet be.
func (s *Saga) staysInMemory() bool {
	return s.isDamaged() || slices.ContainsFunc(s.steps, func(st *step) bool { return st.kind.mayContradictOperator(st) })
}
