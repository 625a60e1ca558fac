package saga

import (
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// child is a step that runs a function as a saga of its own, in the parent's shard. If the parent may have to compensate
// the step, the child saga stays running after its function has returned, until the parent is irreversible. The child's
// outcome arrives in [Saga.tellFamily].
type child struct{ defaults }

func (child) traits() traits { return traits{nested: true, ownSaga: true} }

func (child) calls(planned *protocol.Step) []protocol.Branch {
	return []protocol.Branch{*planned.Function}
}

func (child) check(m *Machine, planned *protocol.Step) (bool, error) {
	return true, m.k.CheckFunction(*planned.Function)
}

func (c child) describe(planned *protocol.Step) string {
	return "the child saga " + describeCalls(c.calls(planned))
}

func (child) show(st *step, result *protocol.StepResult) {
	result.Child, result.Agent, result.Op = true, st.plan().Function.Agent, st.plan().Function.Op
	if st.sent > 0 {
		result.Transaction = st.nestedID()
	}
}

func (child) start(st *step) { st.start(protocol.StateRunning) }

func (child) wanted(st *step) protocol.Kind { return st.wantedByState() }

func (c child) serve(st *step, wanted protocol.Kind) {
	s, running := st.saga, st.childSaga()
	switch {
	case running != nil:
		// After a restore, the child is left to end by itself. How it ends shows which way the parent may have gone on.
		outcomeIsNeeded := st.Doubtful && s.State == protocol.StateRunning
		if wanted != protocol.KindStep && running.Reason == nil && !outcomeIsNeeded {
			running.abort(&protocol.Reason{Code: protocol.ReasonCancelled, Message: "its parent is being compensated"})
			if st.State == protocol.StateCompensating {
				st.noteSending(protocol.EventCompensate)
			}
			running.WakeSoon()
		}
	case st.Doubtful:
		st.holdForOperator(stepMayHaveRun)
	case wanted == protocol.KindCompensate:
		st.compensated()
	case wanted == protocol.KindStep && s.reachedOrWake(st.NextTry) && !s.awaitsAnyWitness():
		c.startSaga(st)
	}
}

func (child) startSaga(st *step) {
	s, m, planned := st.saga, st.saga.m, st.plan()
	args, err := st.resolve(planned.Function.Args)
	if err != nil {
		st.unresolvable(err)
		return
	}
	invoked := protocol.Branch{Agent: planned.Function.Agent, Op: planned.Function.Op, Args: args}
	started, err := m.newSaga(s.k.NewAttempt(), &format.SagaStart{
		ID: st.nestedID(), Digest: "step", Plan: planOf(&protocol.Transaction{Function: &invoked}),
		Options: s.nestedOptions(), Started: s.now(), Trace: s.Trace,
		Parent: &format.Parent{
			StepRef: format.StepRef{Attempt: s.attempt, Index: st.Index}, Depth: s.depth() + 1,
			Undoes: !planned.Pivot && !planned.NoCompensation && !s.isIrreversible(),
		},
	})
	switch {
	case err != nil:
	case m.isTaken(started.ID):
		err = kernel.ReusedID(started.ID)
	case s.k.Unfinished >= 2*s.k.Config.MaxUnfinished || !s.k.TakeRoom(started.size.start, false):
		// Children may pass the limit of admission. Otherwise a shard that is full of parents could never go on.
		err = errors.New("the shard has no room for another child saga now")
	default:
		err = started.checkPlan()
	}
	if err != nil {
		st.failedRound(err.Error())
		return
	}
	st.sent++
	st.noteSending(protocol.EventStep)
	started.begin()
	started.WakeSoon()
}

func (child) mayHaveEffect(st *step) bool { return st.Doubtful || st.childSaga() != nil }

func (child) undo(st *step) {
	// The outcome of a child that is running is found out first.
	if st.State != protocol.StateRunning {
		st.compensateOrKeep()
	}
}

func (child) witnesses(*step) []string { return []string{anyAgent} }

func (child) refuseMark(st *step, done bool) string {
	switch {
	case st.childSaga() != nil:
		return fmt.Sprintf("it follows its child saga %q, so mend that", st.nestedID())
	case !done && st.State == protocol.StateCompensating && st.mayBeMarked():
		return "the journal has lost its child saga, so nothing can compensate that: undo its steps by hand, and mark it as done"
	}
	return ""
}

func (child) terminate(st *step, c kernel.Caller) {
	if running := st.childSaga(); running != nil && running.terminate(c) == nil {
		running.WakeSoon()
	}
}

// childSaga returns the saga that runs for the step, or nil.
func (st *step) childSaga() *Saga {
	if st.kind != (child{}) {
		return nil
	}
	if c := st.saga.m.byID[st.nestedID()]; c != nil && c.Parent != nil && c.Parent.Attempt == st.saga.attempt {
		return c
	}
	return nil
}

// parentStep returns the step for which a child saga runs, if the parent is still in memory. Otherwise it returns nil.
func (s *Saga) parentStep() *step {
	if s.Parent == nil {
		return nil
	}
	parent := s.m.byAttempt[s.Parent.Attempt]
	if parent == nil || parent.archived {
		return nil
	}
	if st := parent.stepAt(s.Parent.Index); st != nil && st.nestedID() == s.ID {
		return st
	}
	return nil
}

// depth counts the sagas above this one.
func (s *Saga) depth() int {
	if s.Parent == nil {
		return 0
	}
	return s.Parent.Depth
}

// isFinal reports whether the saga will never be compensated.
func (s *Saga) isFinal() bool { return s.State == protocol.StateCompleted || s.isIrreversible() }

// awaitsParent reports whether the saga is a child whose function has returned, and whose parent may yet compensate it.
func (s *Saga) awaitsParent() bool {
	if s.Parent == nil || !s.Parent.Undoes || !s.function.hasReturned() {
		return false
	}
	above := s.parentStep()
	return above != nil && !above.saga.isFinal()
}

// tellFamily passes what has become of the saga on to its children and its parent.
func (s *Saga) tellFamily() {
	if !s.childrenReleased && s.isFinal() {
		s.childrenReleased = true
		for _, st := range s.steps {
			if running := st.childSaga(); running != nil {
				running.WakeSoon()
			}
		}
	}
	if above := s.parentStep(); above != nil && !above.saga.Terminated && !above.isSettled() {
		above.takeChildOutcome(s)
	}
}

// takeChildOutcome gives a step the outcome of its child saga, if there is one yet. The step's new state is journalled
// before the child's finished entry, so a step that is running and has no child has never had one.
func (st *step) takeChildOutcome(c *Saga) {
	s := st.saga
	returned := st.State == protocol.StateRunning && c.Reason == nil && (c.State == protocol.StateCompleted || c.awaitsParent())
	// Only a restore makes a child saga turn back by itself after it has returned.
	turnedBack := st.State == protocol.StateCompleted && c.Reason != nil && s.Reason == nil && !s.isIrreversible()
	if !returned && !turnedBack && c.State != protocol.StateCompensated {
		return
	}
	c.dirty = true
	c.journal()
	s.Damaged = s.Damaged || c.Damaged
	switch {
	case c.Terminated || (st.State == protocol.StateCompleted && s.isIrreversible()):
		s.abort(st.reason(protocol.ReasonDamage, "its child saga has been ended"))
		st.moveTo(protocol.StateRefused)
		st.reportDamage(fmt.Sprintf("its child saga %q has been terminated or undone", c.ID))
	case returned:
		st.Doubtful = false
		st.complete(c.function.Result)
	case st.State != protocol.StateRunning:
		s.abort(st.reason(protocol.ReasonInterrupted, "its child saga has turned back"))
		if c.State == protocol.StateCompensated {
			st.compensated()
		}
	case s.isIrreversible():
		st.failedRound(c.Reason.String())
	case c.Reason.Code == protocol.ReasonInterrupted:
		st.refused(st.reason(protocol.ReasonInterrupted, c.Reason.Message))
	default:
		st.refused(st.reason(protocol.ReasonRefused, kernel.Clip(c.Reason.String())))
	}
	s.journal()
	s.WakeSoon()
}
