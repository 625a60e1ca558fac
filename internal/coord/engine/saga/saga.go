package saga

import (
	"iter"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Saga is a saga in memory.
type Saga struct {
	*format.SagaStart
	format.SagaCourse
	m       *Machine
	k       *kernel.Kernel
	attempt string

	// function is nil if the saga's steps were listed. The journal and results have the function at index 0, ahead of the
	// steps, so use stepAt to find a step by its Index.
	function *function
	steps    []*step
	// pivot is the point of no return, and messages the last step, which publishes. Either may be nil.
	pivot, messages *step
	// active has, in order, the steps that an advance must look at, so that steps which are done cost nothing.
	active []*step
	// settledAtEnd counts the steps at the end of the plan that are known to be settled.
	settledAtEnd int
	signals      map[string]format.Signal
	// childrenReleased says that the child sagas have been told that they will not be compensated.
	childrenReleased bool

	// resultBytes is the size of all the results, answers, refusals and signals that the saga holds.
	resultBytes int
	size        size

	timer kernel.Timer
	// wakeAt is the next time that the saga waits for, by the clock of sagas.
	wakeAt time.Time

	// gate opens when the saga's latest entry is durable.
	gate kernel.Gate
	// dirty says that there is something to journal, such as the changed tasks and the new signals.
	dirty      bool
	changed    []*task
	newSignals []format.Signal
	// journalledPlan is how much of the plan the journal has.
	journalledPlan int
	// archived says that the finished entry has been written.
	archived bool

	// timeline has all the events. Of those, the journal lacks unwritten, and the driver has not been given unemitted.
	timeline, unwritten, unemitted format.Timeline

	waiters kernel.Waiters
	// lastMark is the Ref of the latest request that marked a step, so that a repeat of the request changes nothing.
	lastMark string
}

// WakeSoon advances the saga at the end of the present input.
func (s *Saga) WakeSoon() { s.timer.WakeSoon() }

// HoldsUp implements [job.Member]. A saga outlives its job, and whether the saga completes is part of the run's progress.
func (s *Saga) HoldsUp(fenced bool) bool { return fenced }

// stepAt returns the step with this index in the journal, or nil.
func (s *Saga) stepAt(index int) *step {
	if s.function != nil {
		index--
	}
	if index < 0 || index >= len(s.steps) {
		return nil
	}
	return s.steps[index]
}

// taskAt is stepAt that also finds the function.
func (s *Saga) taskAt(index int) *task {
	if s.function != nil && index == s.function.Index {
		return &s.function.task
	}
	if st := s.stepAt(index); st != nil {
		return &st.task
	}
	return nil
}

// functionAnd yields the saga's function, if there is one, and then the steps.
func (s *Saga) functionAnd(steps []*step) iter.Seq[*task] {
	return func(yield func(*task) bool) {
		if s.function != nil && !yield(&s.function.task) {
			return
		}
		for _, st := range steps {
			if !yield(&st.task) {
				return
			}
		}
	}
}

// anyActive reports whether the function or an active step passes the test.
func (s *Saga) anyActive(test func(*task) bool) bool {
	for t := range s.functionAnd(s.active) {
		if test(t) {
			return true
		}
	}
	return false
}

// isIrreversible reports whether the saga is past its point of no return: the pivot has passed, or publishing has started.
func (s *Saga) isIrreversible() bool {
	if s.pivot != nil && s.pivot.hasPassed() && s.pivot.Refusal == nil {
		return true
	}
	return s.messages != nil && s.messages.State != protocol.StateWaiting && s.messages.State != protocol.StateSkipped
}
