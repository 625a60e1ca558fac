package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// An operator can say what became of a step that is in trouble, or end the saga. The agent may still have the work queued,
// or may have done it and lost its answer. So the step is unconfirmed until the agent agrees, and the
// saga is damaged if it does not.

// needsOperator reports whether the step is stuck, and no agent may be able to tell what became of it.
func (st *step) needsOperator() bool {
	if st.State != protocol.StateRunning {
		return st.Stuck && st.Error == heldForOperator
	}
	return st.Stuck && ((st.Stateless && st.Index == st.saga.pivot) || (st.Doubtful && (st.Error == heldForOperator || st.Error == markerGone)))
}

// inTrouble reports whether an operator may say what became of the step.
func (st *step) inTrouble() bool {
	away := st.isCall() && !st.k.IsOnline(st.plan().Agent)
	return !st.saga.Terminated && (st.Stuck || st.isWaiting() || st.State == protocol.StateAwaitingAnswer || (st.State == protocol.StateRunning && (st.Failures > 0 || away)))
}

// markedStep finds the step that an operator names. It gives none for a repeat of the verb.
func (s *Saga) markedStep(c kernel.Caller) (*step, error) {
	i := slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Name == c.Step })
	if i < 0 {
		return nil, fmt.Errorf("the saga has no step %q", kernel.Clip(c.Step))
	}
	st, done := s.steps[i], c.Verb == protocol.VerbRetry
	wrong := func(why string) (*step, error) {
		return nil, protocol.Errorf(protocol.CodeWrongState, s.ID, "step %q is %s: %s", c.Step, st.State, why)
	}
	switch {
	case (c.Ref != "" && s.operatorRef == c.Ref) || (st.DoneBy != "" && st.State == protocol.StateCompensated && done):
		return nil, nil //nolint:nilnil // There is nothing left to do.
	case done && c.Value != nil && st.mayBeCorrected():
	case st.isFunction():
		return wrong("a function is never marked: mend its code, or terminate the saga, which can also be cancelled before its pivot")
	case st.isChild() && st.child() != nil:
		return wrong(fmt.Sprintf("it follows its child saga %q, so mend that", st.transactionID()))
	case !st.inTrouble():
		return wrong("only a compensation that is stuck, or a step that fails, waits for an answer or has no agent, can be marked")
	case !done && st.isChild() && st.State == protocol.StateCompensating:
		return wrong("the journal has lost its child saga, so nothing can compensate that: undo its steps by hand, and mark it as done")
	case st.needsOperator():
	case !done && st.State == protocol.StateCompensating:
		return wrong("its compensation is still being tried: mend its cause, or do it by hand and mark it as done")
	case done && st.State == protocol.StateRunning && i != s.pivot && !s.isCommitted() && !st.plan().NoCompensation:
		return wrong("its agent could not compensate what was done by hand, so mark it as refused, or terminate the saga")
	}
	if done && s.hasFunction() && c.Value == nil && st.Result == nil && st.State != protocol.StateCompensating && st.plan().Sleep == 0 && st.plan().Agent != protocol.Publisher {
		return wrong("the saga's function goes on with its result, so give one, which may be null")
	}
	if id := st.transactionID(); st.isTwoPhase() {
		if s.m.transactions.WithdrawStep(id); s.m.transactions.MayCommit(id) {
			return wrong(fmt.Sprintf("its transaction %q may commit, so wait for that to end, or force it", id))
		}
	}
	s.operatorRef = c.Ref
	return st, nil
}

// mayBeCorrected reports whether an operator gave the step's result, and the function has failed to go on with it.
func (st *step) mayBeCorrected() bool {
	s := st.saga
	return st.DoneBy != "" && st.State == protocol.StateCompleted && st.Turn == s.steps[len(s.steps)-1].Turn &&
		s.hasFunction() && !s.Terminated && s.steps[0].State == protocol.StateRunning && s.steps[0].Failures > 0
}

// mayStillRun reports whether the step's agent may have a request for it, or have carried one out.
func (st *step) mayStillRun() bool {
	return st.isCall() && st.State != protocol.StateAwaitingAnswer && st.State != protocol.StateWaiting && (!st.Stateless || st.open.bits != 0)
}

func markDone(s *Saga, c kernel.Caller) error {
	if err := protocol.CheckValue("the result of a step", c.Value); err != nil {
		return err
	}
	st, err := s.markedStep(c)
	if st == nil {
		return err
	}
	st.DoneBy, st.Started = kernel.OperatorName(c), s.now()
	if st.State == protocol.StateCompleted {
		s.note(st, protocol.EventOperator, st.DoneBy+" gave the step another result")
		s.function.corrections++
		st.completed(c.Value)
		s.steps[0].settle(protocol.StateRunning)
		return nil
	}
	if st.State == protocol.StateCompensating {
		s.note(st, protocol.EventOperator, st.DoneBy+" marked the compensation as done")
		st.Unconfirmed = st.mayStillRun()
		st.compensated()
		return nil
	}
	s.note(st, protocol.EventOperator, st.DoneBy+" marked the step as done")
	st.Unconfirmed, st.Doubtful = st.mayStillRun() && !st.needsOperator(), st.Doubtful && st.isNested()
	if st.Omitted = false; c.Value != nil {
		st.Result = c.Value
	}
	st.completed(st.Result)
	return nil
}

// markNotDone takes an operator's word that a step, or its compensation, has had no effect.
func markNotDone(s *Saga, c kernel.Caller) error {
	st, err := s.markedStep(c)
	if st == nil {
		return err
	}
	by, untold := kernel.OperatorName(c), st.needsOperator()
	said := by + " said that it had not happened"
	s.note(st, protocol.EventOperator, said)
	st.Doubtful, st.Error, st.Started = false, "", s.now()
	switch {
	case st.Omitted:
		st.settle(protocol.StateSkipped)
	case untold && st.State == protocol.StateRunning && s.Reason != nil && (s.hasFunction() || st.isChild() || st.plan().When != nil):
		// The saga may have gone on without it, so the steps after it are yet to be asked about.
		if s.hasFunction() {
			st.keepRefusal(st.reason(protocol.ReasonRefused, said))
		}
		st.settle(protocol.StateSkipped)
	case untold && (st.isNested() || s.isCommitted()):
		// It runs now, under a key that has no history.
		st.Round, st.Failures = st.Round+1, 0
		st.settle(st.State)
	case s.isCommitted():
		st.DoneBy, st.Unconfirmed = by, st.mayStillRun()
		st.settle(protocol.StateRefused)
		st.damage(by + " gave the step up, after the point of no return")
	case st.State == protocol.StateAwaitingAnswer:
		st.Answer = &format.Answer{Refusal: said}
		st.applyAnswer()
	default:
		unsure := st.Stateless || (st.mayStillRun() && !untold)
		st.refused(st.reason(protocol.ReasonRefused, said))
		if st.State == protocol.StateRefused {
			st.DoneBy, st.Unconfirmed = by, unsure
		}
	}
	return nil
}

// terminate ends a saga where it stands. Nothing more is run or compensated.
func terminate(s *Saga, c kernel.Caller) error {
	if s.Ended || s.Terminated {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the saga has ended, so there is nothing to terminate")
	}
	by := kernel.OperatorName(c)
	for _, st := range s.steps {
		if st.isChild() && st.child() != nil && terminate(st.child(), c) == nil {
			st.child().WakeSoon()
		}
		if st.State == protocol.StateRunning || st.State == protocol.StateCompensating {
			st.DoneBy, st.Unconfirmed, st.Started = by, st.mayStillRun(), s.now()
			st.settle(st.State)
			s.m.transactions.WithdrawStep(st.transactionID())
		}
	}
	s.note(nil, protocol.EventOperator, by+" terminated the saga")
	s.end()
	s.damage(nil, &protocol.Reason{Code: protocol.ReasonDamage, Message: by + " terminated it, so the steps that were done stay"})
	return nil
}

func (s *Saga) end() {
	s.State, s.Terminated, s.Unchecked, s.dirty = protocol.StateCompensated, true, false, true
	for _, st := range s.steps {
		if st.State == protocol.StateWaiting || st.isWaiting() {
			st.skip()
		} else if st.Stuck {
			st.settle(st.State)
		}
	}
}

// confirm takes an agent's answer about a step that an operator has settled.
func (st *step) confirm(r *protocol.Record) {
	state, undoes := st.State, st.State == protocol.StateCompensated || st.State == protocol.StateCompensating
	switch ran := r.Outcome == protocol.Committed && !undoes; {
	case r.Undone && r.Answers == protocol.KindCompensate && state == protocol.StateCompensating:
		state = protocol.StateCompensated
		st.damage("its compensation has run, though the saga was terminated")
	case r.Undone && r.Answers == protocol.KindCompensate && undoes:
		st.damage(fmt.Sprintf("%s marked the compensation as done, and the agent has run it too", st.DoneBy))
	case ran && state == protocol.StateRunning:
		state = protocol.StateCompleted
		st.damage("the step has taken effect, though the saga was terminated")
	case ran && state == protocol.StateRefused:
		st.damage(fmt.Sprintf("%s said that the step had not happened, and it has", st.DoneBy))
	case ran:
		st.damage(fmt.Sprintf("%s marked the step as done by hand, and the agent has run it too", st.DoneBy))
	case st.Stateless && (st.open.bits != 0 || state == protocol.StateRefused):
		return
	case !st.Stateless && (r.Kind != protocol.KindAck || r.Answers != st.wanted()):
		return
	case state == protocol.StateRunning && !st.Stateless && r.Outcome == protocol.RolledBack:
		state = protocol.StateSkipped
	}
	st.Unconfirmed = false
	st.settle(state)
}

func (st *step) damage(message string) { st.saga.damage(st, st.reason(protocol.ReasonDamage, message)) }

// damage keeps the saga until an operator forgets it. The step may be nil.
func (s *Saga) damage(st *step, reason *protocol.Reason) {
	s.Damaged, s.Forgotten, s.Damage = true, false, reason
	s.note(st, protocol.EventDamage, reason.Message)
	entry := s.entry(false)
	entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleDamaged, ID: s.ID, Attempt: s.attempt, Step: reason.Step, Outcome: protocol.Damaged, Time: s.k.Now}
	s.gate = s.k.Write(entry)
	s.k.Notify(s.gate, protocol.Notice{TraceID: kernel.TraceID(s.Trace), Kind: protocol.NoticeDamage, ID: s.ID, Agent: reason.Agent, Message: reason.String()})
}

func (s *Saga) isDamaged() bool { return s.Damage != nil && !s.Forgotten }

func (s *Saga) forget(c kernel.Caller) {
	if !s.Forgotten {
		s.Forgotten, s.dirty = true, true
		s.note(nil, protocol.EventOperator, kernel.OperatorName(c)+" forgot the damage")
		s.advance()
	} else {
		// An owner that has been replaced would not know of damage that was found since.
		s.gate = s.k.Barrier()
	}
	s.showTo(c)
}

// lingers reports whether a saga that has its outcome stays in memory, as damage has been found or may yet be. An
// agent with markers tells that whenever it comes back. For any other, the saga waits for the retention time.
func (s *Saga) lingers() bool {
	return s.isDamaged() || slices.ContainsFunc(s.steps, func(st *step) bool {
		if st.isTwoPhase() {
			return s.Terminated && st.awaitsTransaction() && s.m.transactions.MayCommit(st.transactionID())
		}
		return st.Unconfirmed && (!st.Stateless || !s.waitedUntil(st.Started.Add(s.k.Config.Retention)))
	})
}
