package saga

import (
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A child is a saga of its own in its parent's shard. If the parent may have to compensate it, it stays running
// once its function has returned, until the parent can no longer turn back.

// child gives the saga that runs for the step, if there is one.
func (st *step) child() *Saga {
	if c := st.saga.m.ids[st.transactionID()]; c != nil && c.Parent != nil && c.Parent.Attempt == st.saga.attempt {
		return c
	}
	return nil
}

// parentStep gives the step that the saga runs for, if that is still in memory.
func (s *Saga) parentStep() *step {
	if s.Parent == nil {
		return nil
	}
	if p := s.m.sagas[s.Parent.Attempt]; p != nil && !p.archived && p.steps[s.Parent.Index].transactionID() == s.ID {
		return p.steps[s.Parent.Index]
	}
	return nil
}

func (s *Saga) depth() int {
	if s.Parent == nil {
		return 0
	}
	return s.Parent.Depth
}

// isFinal reports whether the saga will never be compensated.
func (s *Saga) isFinal() bool { return s.State == protocol.StateCompleted || s.isCommitted() }

// awaitsParent reports whether the saga is a child whose function has returned, and that may yet be compensated.
func (s *Saga) awaitsParent() bool {
	if s.Parent == nil || !s.Parent.Undoes || s.steps[0].State != protocol.StateCompleted {
		return false
	}
	above := s.parentStep()
	return above != nil && !above.saga.isFinal()
}

func (st *step) serveChild(kind protocol.Kind) {
	s := st.saga
	switch c := st.child(); {
	case c != nil:
		// After a restore, how it ends shows which way the parent may have gone on.
		if kind != protocol.KindStep && c.Reason == nil && (!st.Doubtful || s.State != protocol.StateRunning) {
			c.abort(&protocol.Reason{Code: protocol.ReasonCancelled, Message: "its parent is being compensated"})
			if st.State == protocol.StateCompensating {
				st.noteSending(protocol.EventCompensate)
			}
			c.WakeSoon()
		}
	case st.Doubtful:
		st.hold(heldForOperator)
	case kind == protocol.KindCompensate:
		st.compensated()
	case kind == protocol.KindStep && s.waitedUntil(st.NextTry) && !s.awaitsAnyWitness():
		st.startChild()
	}
}

func (st *step) startChild() {
	s, m, planned, call := st.saga, st.saga.m, st.plan(), *st.plan().Function
	var err error
	if call.Args, err = st.resolve(call.Args); err != nil {
		st.unresolvable(err)
		return
	}
	start := &format.SagaStart{
		ID: st.transactionID(), Digest: "step", Plan: planOf(&protocol.Transaction{Function: &call}),
		Options: protocol.Options{BothWaves: s.Options.BothWaves, Labels: s.Options.Labels}, Started: s.now(), Trace: s.Trace,
		Parent: &format.Parent{
			StepRef: format.StepRef{Attempt: s.attempt, Index: st.Index}, Depth: s.depth() + 1,
			Undoes: !planned.Pivot && !planned.NoCompensation && !s.isCommitted(),
		},
	}
	c, err := m.newSaga(s.k.NewAttempt(), start)
	switch {
	case err != nil:
	case m.ids[c.ID] != nil || m.transactions.ByID(c.ID) != nil:
		err = kernel.ReusedID(c.ID)
	case s.k.Unfinished >= 2*s.k.Config.MaxUnfinished || !s.k.TakeRoom(c.size.start, false):
		// Children may pass the limit of admission, or a shard that is full of parents could never go on.
		err = errors.New("the shard has no room for another child saga now")
	default:
		err = c.checkSteps()
	}
	if err != nil {
		st.failed(err.Error())
		st.nextRound()
		return
	}
	st.sent++
	st.noteSending(protocol.EventStep)
	c.begin()
	c.WakeSoon()
}

// tellFamily passes what has become of the saga on to its parent and its children.
func (s *Saga) tellFamily() {
	if !s.released && s.isFinal() {
		s.released = true
		for _, st := range s.steps {
			if st.isChild() && st.child() != nil {
				st.child().WakeSoon()
			}
		}
	}
	if above := s.parentStep(); above != nil && !above.saga.Terminated && !above.isSettled() {
		above.follow(s)
	}
}

// follow gives a step the outcome of its child. That is journalled first, and the child's end after it, so a step
// that is running and has no child has never had one.
func (st *step) follow(c *Saga) {
	s := st.saga
	done := st.State == protocol.StateRunning && c.Reason == nil && (c.State == protocol.StateCompleted || c.awaitsParent())
	// Only a restore makes a child turn back after it has returned.
	turned := st.State == protocol.StateCompleted && c.Reason != nil && s.Reason == nil && !s.isCommitted()
	if !done && !turned && c.State != protocol.StateCompensated {
		return
	}
	c.dirty = true
	c.journal()
	s.Damaged = s.Damaged || c.Damaged
	switch {
	case c.Terminated || (st.State == protocol.StateCompleted && s.isCommitted()):
		s.abort(st.reason(protocol.ReasonDamage, "its child saga has been ended"))
		st.settle(protocol.StateRefused)
		st.damage(fmt.Sprintf("its child saga %q has been terminated or undone", c.ID))
	case done:
		st.Doubtful = false
		st.completed(c.steps[0].Result)
	case st.State != protocol.StateRunning:
		if s.abort(st.reason(protocol.ReasonInterrupted, "its child saga has turned back")); c.State == protocol.StateCompensated {
			st.compensated()
		}
	case s.isCommitted():
		st.failed(c.Reason.String())
		st.nextRound()
	case c.Reason.Code == protocol.ReasonInterrupted:
		st.refused(st.reason(protocol.ReasonInterrupted, c.Reason.Message))
	default:
		st.refused(st.reason(protocol.ReasonRefused, kernel.Clip(c.Reason.String())))
	}
	s.journal()
	s.WakeSoon()
}
