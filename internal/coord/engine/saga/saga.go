package saga

import (
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Saga is a saga in memory.
type Saga struct {
	*format.SagaStart
	format.SagaCourse
	m       *Machine
	k       *kernel.Kernel
	timer   kernel.Timer
	attempt string
	steps   []*step
	// active has, in order, the steps that an advance must look at, so that its cost does not follow those that are done.
	active []*step
	// settled counts steps at the end of the plan that are known to be settled, and results what they all keep.
	settled, resultBytes int
	signals              map[string]format.Signal
	function             function
	// released says that its children have heard that they will not be compensated.
	released bool
	// wakeAt is the next time that it waits for, by the clock of sagas.
	wakeAt time.Time
	// pivot is the index of the point of no return, or -1.
	pivot    int
	size     size
	timeline format.Timeline

	gate kernel.Gate
	// dirty says that there is something to journal. Unwritten has the events that are not in the
	// journal yet, and untold those that the driver has not heard.
	dirty      bool
	changed    []*step
	newSignals []format.Signal
	// journalled counts the steps of the plan that the journal has.
	journalled        int
	unwritten, untold format.Timeline
	archived          bool
	waiters           kernel.Waiters
	// operatorRef makes a repeat of the last verb about a step harmless.
	operatorRef string
}

type step struct {
	format.StepState
	saga  *Saga
	k     *kernel.Kernel
	after []int
	dirty bool
	// counted is its part of the saga's resultBytes.
	counted int
	// sent counts how often an agent may have got the step, and open has the copies to a stateless
	// one that may have had, or may yet have, an effect.
	sent    int
	open    copies
	request request
	place   place
}

// manyTimes is the count of a step that an earlier owner may have sent any number of times.
const manyTimes = 2

// WakeSoon has the saga advanced at the end of the present input.
func (s *Saga) WakeSoon() { s.timer.WakeSoon() }

// HoldsUp implements [job.Member]. A saga outlives its job, and whether it completes is part of the run's progress.
func (s *Saga) HoldsUp(fenced bool) bool { return fenced }

func (st *step) plan() *protocol.Step { return &st.saga.Plan[st.Index] }

func (st *step) isTwoPhase() bool { return len(st.plan().Branches) > 0 }

func (st *step) isChild() bool { return st.plan().Function != nil }

func (st *step) isFunction() bool { return st.plan().Name == protocol.FunctionStep }

// isCall reports whether the step is an operation of one agent.
func (st *step) isCall() bool { return st.plan().Agent != "" && !st.isFunction() }

// isNested reports whether the step runs as a transaction or a saga of its own.
func (st *step) isNested() bool { return st.isTwoPhase() || st.isChild() }

func (st *step) set(state protocol.State) {
	s := st.saga
	if st.State, s.dirty = state, true; !st.dirty {
		st.dirty, s.changed = true, append(s.changed, st)
	}
	st.recount()
	st.activate()
}

// activate leaves the list as it was for a loop that is going through it.
func (st *step) activate() {
	s := st.saga
	switch i, found := slices.BinarySearchFunc(s.active, st, byIndex); {
	case i == len(s.active):
		s.active = append(s.active, st)
	case !found:
		s.active = slices.Insert(slices.Clip(s.active), i, st)
	}
}

func byIndex(a, b *step) int { return a.Index - b.Index }

// rests reports whether nothing is to be done about the step until its state is set again.
func (st *step) rests() bool {
	return !st.Unconfirmed && !st.needsVerifying() && (st.hasPassed() || (st.isSettled() && st.saga.State != protocol.StateRunning))
}

// nextRound gives the step a new key.
func (st *step) nextRound() {
	st.Round++
	st.touch()
}

func (st *step) touch() { st.set(st.State) }

func (st *step) reason(code protocol.ReasonCode, message string) *protocol.Reason {
	return &protocol.Reason{Code: code, Agent: st.plan().Agent, Step: st.plan().Name, Message: message}
}

func (st *step) inProgress() bool {
	return st.State == protocol.StateRunning || st.State == protocol.StateAwaitingAnswer || st.isWaiting()
}

// hasPassed reports whether the steps after it may start.
func (st *step) hasPassed() bool {
	return st.State == protocol.StateCompleted || (st.isSettled() && (st.Omitted || st.Refusal != nil))
}

func (st *step) isSettled() bool {
	switch st.State {
	case protocol.StateRefused, protocol.StateCompensated, protocol.StateSkipped, protocol.StateKept:
		return true
	}
	return false
}

// isCommitted reports whether the saga is past its point of no return.
func (s *Saga) isCommitted() bool {
	last := s.steps[len(s.steps)-1]
	return (s.pivot >= 0 && s.steps[s.pivot].hasPassed() && s.steps[s.pivot].Refusal == nil) ||
		(last.plan().Agent == protocol.Publisher && last.State != protocol.StateWaiting && last.State != protocol.StateSkipped)
}

// note adds an event of the saga, or of a step. The driver hears it with the next effects.
func (s *Saga) note(st *step, kind protocol.EventKind, detail string) {
	event := protocol.Event{Micros: s.now().Sub(s.Started).Microseconds(), Kind: kind, Detail: kernel.Clip(detail)}
	if st != nil {
		event.Step, event.Agent = st.plan().Name, st.plan().Agent
	}
	s.timeline.Add(event)
	s.unwritten.Add(event)
	s.untold = append(s.untold, event)
}

func (s *Saga) noteOf(event protocol.Event) kernel.Note {
	finished := event.Kind == protocol.EventFinished
	note := kernel.Note{ID: s.ID, Attempt: s.attempt, Trace: s.Trace, Time: s.k.Now, Event: event, Root: finished, EndsSpan: finished && s.Root != nil}
	if above := s.parentStep(); above != nil {
		note.Saga, note.SagaStep = s.Parent.Attempt, above.plan().Name
	}
	return note
}

func (s *Saga) tell() {
	for _, event := range s.untold {
		s.k.Emit(s.gate, new(s.noteOf(event)))
	}
	s.untold = nil
}

// noteSending adds the event that starts a step's span. In a trace it is journalled before an agent's span
// can name that as its parent, so that a successor can end it.
func (st *step) noteSending(kind protocol.EventKind) {
	s := st.saga
	s.note(st, kind, "")
	if tracing.Sampled(s.Trace) {
		s.gate = s.k.Write(s.entry(false))
	}
	s.tell()
}
