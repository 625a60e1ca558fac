package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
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
func (s *Saga) stuckStep(c kernel.Caller) (*step, error) {
	i := slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Name == c.Step })
	if i < 0 {
		return nil, fmt.Errorf("the saga has no step %q", kernel.Clip(c.Step))
	}
	st := &s.steps[i]
	switch {
	case (c.Ref != "" && s.operatorRef == c.Ref) || (st.DoneBy != "" && st.State == protocol.StateCompensated && c.Verb == protocol.VerbRetry):
		return nil, nil //nolint:nilnil // There is nothing left to do.
	case !st.Stuck || (st.State != protocol.StateCompensating && !st.needsOperator()):
		return nil, protocol.Errorf(protocol.CodeWrongState, s.ID,
			"step %q is %s: only a compensation that is stuck, or a stuck step whose result no agent can tell, can be marked", c.Step, st.State)
	case st.isTwoPhase() && st.runsTransaction():
		return nil, protocol.Errorf(protocol.CodeWrongState, s.ID, "step %q is running as transaction %q: wait for that to end", c.Step, st.transactionID())
	}
	s.operatorRef = c.Ref
	return st, nil
}

func markDone(s *Saga, c kernel.Caller) error {
	st, err := s.stuckStep(c)
	if st == nil {
		return err
	}
	st.DoneBy = kernel.OperatorName(c)
	if st.State == protocol.StateRunning {
		s.note(st, protocol.EventOperator, st.DoneBy+" marked the step as done")
		st.Doubtful = st.Doubtful && st.isTwoPhase()
		st.completed(nil)
		return nil
	}
	s.note(st, protocol.EventOperator, st.DoneBy+" marked the compensation as done")
	st.Unconfirmed, st.Started = !st.isTwoPhase() && (!st.Stateless || st.open.bits != 0), s.k.Now
	st.compensated()
	return nil
}

// markNotDone takes an operator's word that a step, or its compensation, has had no effect.
func markNotDone(s *Saga, c kernel.Caller) error {
	st, err := s.stuckStep(c)
	switch {
	case st == nil:
		return err
	case !st.needsOperator():
		s.operatorRef = ""
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the compensation of step %q is still being tried: mend its cause, or do it by hand and mark it as done", c.Step)
	}
	s.note(st, protocol.EventOperator, kernel.OperatorName(c)+" said that it had not happened")
	st.Doubtful, st.Error = false, ""
	if st.isTwoPhase() || s.isCommitted() {
		// It runs now, under a key that has no history.
		st.Round, st.Started, st.Failures = st.Round+1, s.k.Now, 0
		st.settle(st.State)
		return nil
	}
	st.DoneBy, st.Unconfirmed, st.Started = kernel.OperatorName(c), st.Stateless, s.k.Now
	st.refused(st.reason(protocol.ReasonRefused, st.DoneBy+" said that it had not happened"))
	return nil
}

// confirm takes an agent's answer about a step that an operator has settled.
func (st *step) confirm(r *protocol.Record) {
	switch {
	case !st.Unconfirmed:
		return
	case r.Undone && r.Answers == protocol.KindCompensate:
		st.damage(fmt.Sprintf("%s marked the compensation as done, and the agent has run it too", st.DoneBy))
	case r.Outcome == protocol.Committed && st.State == protocol.StateRefused:
		st.damage(fmt.Sprintf("%s said that the step had not happened, and it has", st.DoneBy))
	case st.Stateless && (st.open.bits != 0 || st.State == protocol.StateRefused):
		return
	case !st.Stateless && (r.Kind != protocol.KindAck || r.Answers != protocol.KindCompensate):
		return
	}
	st.Unconfirmed = false
	st.settle(st.State)
}

func (st *step) damage(message string) {
	s := st.saga
	s.Damaged, s.Forgotten, s.Damage = true, false, st.reason(protocol.ReasonDamage, message)
	s.note(st, protocol.EventDamage, message)
	entry := s.entry(false)
	entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleDamaged, ID: s.ID, Attempt: s.attempt, Step: st.plan().Name, Outcome: protocol.Damaged, Time: st.k.Now}
	s.gate = st.k.Write(entry)
	st.k.Notify(s.gate, protocol.Notice{TraceID: kernel.TraceID(s.Trace), Kind: protocol.NoticeDamage, ID: s.ID, Agent: st.plan().Agent, Message: s.Damage.String()})
}

func (s *Saga) isDamaged() bool { return s.Damage != nil && !s.Forgotten }

func (s *Saga) forget(c kernel.Caller) {
	if !s.Forgotten {
		s.Forgotten, s.dirty = true, true
		s.note(nil, protocol.EventOperator, kernel.OperatorName(c)+" forgot the damage")
		s.advance()
	}
	s.showTo(c)
}

// lingers reports whether a saga that has its outcome stays in memory. An agent that is gone for good
// keeps it there for the retention time.
func (s *Saga) lingers() bool {
	return s.isDamaged() || slices.ContainsFunc(s.steps, func(st step) bool {
		return st.Unconfirmed && !s.timer.WaitedUntil(st.Started.Add(s.k.Config.Retention))
	})
}
