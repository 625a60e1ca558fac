package engine

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// An operator can say what became of a step that is stuck. The agent may still have the work queued,
// or may have done it and lost its answer. So the step is unconfirmed until the agent agrees, and the
// saga is damaged if it does not.

// needsOperator reports whether the step is stuck, and no agent may be able to tell what became of it.
func (st *step) needsOperator() bool {
	if st.State != protocol.StateRunning {
		return st.Stuck && st.Error == heldForOperator
	}
	return st.Stuck && ((st.Stateless && st.Index == st.saga.pivot) || (st.Doubtful && (st.Error == heldForOperator || st.Error == markerGone)))
}

// stuckStep finds the step that an operator names. It gives none for a repeat of the verb.
func (e *Engine) stuckStep(s *Saga, c caller) (*step, error) {
	i := slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Name == c.Step })
	if i < 0 {
		return nil, fmt.Errorf("the saga has no step %q", clip(c.Step))
	}
	st := &s.steps[i]
	switch {
	case (c.Ref != "" && s.operatorRef == c.Ref) || (st.DoneBy != "" && st.State == protocol.StateCompensated && c.Verb == protocol.VerbRetry):
		return nil, nil //nolint:nilnil // There is nothing left to do.
	case !st.Stuck || (st.State != protocol.StateCompensating && !st.needsOperator()):
		return nil, protocol.Errorf(protocol.CodeWrongState, s.ID,
			"step %q is %s: only a compensation that is stuck, or a stuck step whose result no agent can tell, can be marked", c.Step, st.State)
	case st.isTwoPhase() && e.transactionOf(st) != nil:
		return nil, protocol.Errorf(protocol.CodeWrongState, s.ID, "step %q is running as transaction %q: wait for that to end", c.Step, e.stepTransactionID(st))
	}
	s.operatorRef = c.Ref
	return st, nil
}

func (e *Engine) markDone(s *Saga, c caller) error {
	st, err := e.stuckStep(s, c)
	if st == nil {
		return err
	}
	st.DoneBy = operatorName(c)
	if st.State == protocol.StateRunning {
		e.noteStep(s, st, protocol.EventOperator, st.DoneBy+" marked the step as done")
		st.Doubtful = st.Doubtful && st.isTwoPhase()
		e.stepCompleted(st, nil)
		return nil
	}
	e.noteStep(s, st, protocol.EventOperator, st.DoneBy+" marked the compensation as done")
	st.Unconfirmed, st.Started = !st.isTwoPhase() && (!st.Stateless || st.open.bits != 0), e.now
	e.stepCompensated(st)
	return nil
}

// markNotDone takes an operator's word that a step, or its compensation, has had no effect.
func (e *Engine) markNotDone(s *Saga, c caller) error {
	st, err := e.stuckStep(s, c)
	switch {
	case st == nil:
		return err
	case !st.needsOperator():
		s.operatorRef = ""
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the compensation of step %q is still being tried: mend its cause, or do it by hand and mark it as done", c.Step)
	}
	e.noteStep(s, st, protocol.EventOperator, operatorName(c)+" said that it had not happened")
	st.Doubtful, st.Error = false, ""
	if st.isTwoPhase() || s.isCommitted() {
		// It runs now, under a key that has no history.
		st.Round, st.Started, st.Failures = st.Round+1, e.now, 0
		e.settle(st, st.State)
		return nil
	}
	st.DoneBy, st.Unconfirmed, st.Started = operatorName(c), st.Stateless, e.now
	e.stepRefused(st, st.reason(protocol.ReasonRefused, st.DoneBy+" said that it had not happened"))
	return nil
}

// confirm takes an agent's answer about a step that an operator has settled.
func (e *Engine) confirm(st *step, r *protocol.Record) {
	switch {
	case !st.Unconfirmed:
		return
	case r.Undone && r.Answers == protocol.KindCompensate:
		e.damageSaga(st, fmt.Sprintf("%s marked the compensation as done, and the agent has run it too", st.DoneBy))
	case r.Outcome == protocol.Committed && st.State == protocol.StateRefused:
		e.damageSaga(st, fmt.Sprintf("%s said that the step had not happened, and it has", st.DoneBy))
	case st.Stateless && (st.open.bits != 0 || st.State == protocol.StateRefused):
		return
	case !st.Stateless && (r.Kind != protocol.KindAck || r.Answers != protocol.KindCompensate):
		return
	}
	st.Unconfirmed = false
	e.settle(st, st.State)
}

func (e *Engine) damageSaga(st *step, message string) {
	s := st.saga
	s.Damaged, s.Forgotten, s.Damage = true, false, st.reason(protocol.ReasonDamage, message)
	e.noteStep(s, st, protocol.EventDamage, message)
	entry := s.entry(false)
	entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleDamaged, ID: s.ID, Attempt: s.attempt, Step: st.plan().Name, Outcome: protocol.Damaged, Time: e.now}
	s.gate = e.write(entry)
	e.notify(s.gate, protocol.Notice{Kind: protocol.NoticeDamage, ID: s.ID, Agent: st.plan().Agent, Message: s.Damage.String()})
}

func (s *Saga) isDamaged() bool { return s.Damage != nil && !s.Forgotten }

func (e *Engine) forgetSaga(s *Saga, c caller) {
	if !s.Forgotten {
		s.Forgotten, s.dirty = true, true
		e.noteStep(s, nil, protocol.EventOperator, operatorName(c)+" forgot the damage")
		e.advanceSaga(s)
	}
	e.respondWithSaga(s, c)
}

// lingers reports whether a saga that has its outcome stays in memory. An agent that is gone for good
// keeps it there for the retention time.
func (e *Engine) lingers(s *Saga) bool {
	return s.isDamaged() || slices.ContainsFunc(s.steps, func(st step) bool {
		return st.Unconfirmed && !s.agenda.reached(e.now, st.Started.Add(e.config.Retention))
	})
}
