package saga

import (
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// An operator can mark a step that is in trouble as done or as refused, or terminate the saga. The step's agent may still
// have the request queued, or may have carried it out and lost the answer. So the step is unconfirmed until the agent
// agrees, and the saga is damaged (damage.go) if the agent does not.

// needsOperator reports whether the step is stuck, and no agent may ever be able to tell what became of it.
func (st *step) needsOperator() bool {
	switch {
	case !st.Stuck:
		return false
	case st.State != protocol.StateRunning:
		return st.Error == stepMayHaveRun
	case st.isPivot() && st.kind.traits().noMarker:
		return true
	}
	return st.Doubtful && (st.Error == stepMayHaveRun || st.Error == markerGone)
}

// mayBeMarked reports whether the step is in enough trouble for an operator to say what became of it.
func (st *step) mayBeMarked() bool {
	switch {
	case st.saga.Terminated:
		return false
	case st.Stuck, st.awaitsTimeOrSignal(), st.State == protocol.StateAwaitingAnswer:
		return true
	}
	agentIsAway := st.kind.traits().atAgent && !st.k.IsOnline(st.plan().Agent)
	return st.State == protocol.StateRunning && (st.Failures > 0 || agentIsAway)
}

// mayBeCorrected reports whether an operator gave the step's result, and the function has failed to go on with that result.
func (st *step) mayBeCorrected() bool {
	f := st.saga.function
	if f == nil || st.saga.Terminated || f.State != protocol.StateRunning || f.Failures == 0 {
		return false
	}
	return st.DoneBy != "" && st.State == protocol.StateCompleted && st.Turn == f.turns()
}

// stepToMark returns the step that an operator's request names, if the mark is allowed. For a repeat of a request that has
// been carried out, it returns neither a step nor an error.
func (s *Saga) stepToMark(c kernel.Caller) (*step, error) {
	t, done := s.taskNamed(c.Step), c.Verb == protocol.VerbRetry
	if t == nil {
		return nil, fmt.Errorf("the saga has no step %q", kernel.Clip(c.Step))
	}
	if (c.Ref != "" && s.lastMark == c.Ref) || (done && t.DoneBy != "" && t.State == protocol.StateCompensated) {
		return nil, nil //nolint:nilnil // There is nothing left to do.
	}
	st := s.stepAt(t.Index)
	why := "a function is never marked: mend its code, or terminate the saga, which can also be cancelled before its pivot"
	if st != nil {
		why = st.refuseMark(done, c.Value != nil)
	}
	if why == "" {
		why = st.kind.withdraw(st)
	}
	if why != "" {
		return nil, wrongState(s.ID, "step %q is %s: %s", c.Step, t.State, why)
	}
	s.lastMark = c.Ref
	return st, nil
}

// refuseMark says why the step may not be marked as done, or as refused. It returns "" if the step may.
func (st *step) refuseMark(done, withResult bool) string {
	if done && withResult && st.mayBeCorrected() {
		return ""
	}
	if why := st.kind.refuseMark(st, done); why != "" {
		return why
	}
	s, undoing := st.saga, st.State == protocol.StateCompensating
	mayBeUndone := !st.isPivot() && !s.isIrreversible() && !st.plan().NoCompensation
	switch {
	case !st.mayBeMarked():
		return "only a compensation that is stuck, or a step that fails, waits for an answer or has no agent, can be marked"
	case st.needsOperator():
	case !done && undoing:
		return "its compensation is still being tried: mend its cause, or do it by hand and mark it as done"
	case done && st.State == protocol.StateRunning && mayBeUndone:
		return "its agent could not compensate what was done by hand, so mark it as refused, or terminate the saga"
	}
	lacksResult := !withResult && st.Result == nil && !st.kind.traits().noResult
	if done && !undoing && s.function != nil && lacksResult {
		return "the saga's function goes on with its result, so give one, which may be null"
	}
	return ""
}

// markDone takes an operator's word that a step, or its compensation, has been done.
func (s *Saga) markDone(c kernel.Caller) error {
	if err := protocol.CheckValue("the result of a step", c.Value); err != nil {
		return err
	}
	st, err := s.stepToMark(c)
	if st == nil {
		return err
	}
	st.DoneBy, st.Started = kernel.OperatorName(c), s.now()
	switch st.State {
	case protocol.StateCompleted:
		st.note(protocol.EventOperator, st.DoneBy+" gave the step another result")
		s.function.corrections++
		st.complete(c.Value)
		s.function.moveTo(protocol.StateRunning)
	case protocol.StateCompensating:
		st.note(protocol.EventOperator, st.DoneBy+" marked the compensation as done")
		st.Unconfirmed = st.kind.mayStillRun(st)
		st.compensated()
	default:
		st.note(protocol.EventOperator, st.DoneBy+" marked the step as done")
		st.Unconfirmed = st.kind.mayStillRun(st) && !st.needsOperator()
		// The lost entries may also have had the transaction or child saga that undid the step.
		st.Doubtful = st.Doubtful && st.kind.traits().nested
		st.Omitted = false
		if c.Value != nil {
			st.Result = c.Value
		}
		st.complete(st.Result)
	}
	return nil
}

// markNotDone takes an operator's word that a step, or its compensation, has had no effect.
func (s *Saga) markNotDone(c kernel.Caller) error {
	st, err := s.stepToMark(c)
	if st == nil {
		return err
	}
	by, traits, onlyOperatorKnows := kernel.OperatorName(c), st.kind.traits(), st.needsOperator()
	said := by + " said that it had not happened"
	st.note(protocol.EventOperator, said)
	st.Doubtful, st.Error, st.Started = false, "", s.now()
	mayHaveGoneOnWithout := s.function != nil || traits.ownSaga || st.plan().When != nil
	switch {
	case st.Omitted:
		st.moveTo(protocol.StateSkipped)
	case onlyOperatorKnows && st.State == protocol.StateRunning && s.Reason != nil && mayHaveGoneOnWithout:
		// The steps after this one are yet to be asked about.
		if s.function != nil {
			st.storeRefusal(st.reason(protocol.ReasonRefused, said))
		}
		st.moveTo(protocol.StateSkipped)
	case onlyOperatorKnows && (traits.nested || s.isIrreversible()):
		// The work runs now, under a key that has no history.
		st.Round, st.Failures = st.Round+1, 0
		st.moveTo(st.State)
	case s.isIrreversible():
		st.DoneBy, st.Unconfirmed = by, st.kind.mayStillRun(st)
		st.moveTo(protocol.StateRefused)
		st.reportDamage(by + " gave the step up, after the point of no return")
	case st.State == protocol.StateAwaitingAnswer:
		st.Answer = &format.Answer{Refusal: said}
		st.applyLateAnswer()
	default:
		unconfirmed := traits.noMarker || (st.kind.mayStillRun(st) && !onlyOperatorKnows)
		st.refused(st.reason(protocol.ReasonRefused, said))
		if st.State == protocol.StateRefused {
			st.DoneBy, st.Unconfirmed = by, unconfirmed
		}
	}
	return nil
}

// terminate ends the saga where it stands. Nothing more is run or compensated.
func (s *Saga) terminate(c kernel.Caller) error {
	if s.Ended || s.Terminated {
		return wrongState(s.ID, "the saga has ended, so there is nothing to terminate")
	}
	by := kernel.OperatorName(c)
	leave := func(t *task, unconfirmed bool) {
		if t.isRunningOrCompensating() {
			t.DoneBy, t.Unconfirmed, t.Started = by, unconfirmed, s.now()
			t.moveTo(t.State)
		}
	}
	if s.function != nil {
		leave(&s.function.task, false)
	}
	for _, st := range s.steps {
		st.kind.terminate(st, c)
		leave(&st.task, st.kind.mayStillRun(st))
	}
	s.note(protocol.EventOperator, by+" terminated the saga")
	s.endWhereItStands()
	s.reportDamage(&protocol.Reason{Code: protocol.ReasonDamage, Message: by + " terminated it, so the steps that were done stay"})
	return nil
}

func (s *Saga) endWhereItStands() {
	s.State, s.Terminated, s.Unchecked, s.dirty = protocol.StateCompensated, true, false, true
	for t := range s.functionAnd(s.steps) {
		if t.State == protocol.StateWaiting || t.awaitsTimeOrSignal() {
			t.skip()
		} else if t.Stuck {
			t.moveTo(t.State)
		}
	}
}
