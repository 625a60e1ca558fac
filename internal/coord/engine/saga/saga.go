package saga

import (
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
	steps   []step
	// pivot is the index of the point of no return, or -1.
	pivot    int
	size     size
	timeline format.Timeline

	gate kernel.Gate
	// dirty says that there is something to journal. Unwritten has the events that are not in the
	// journal yet, and untold those that the driver has not heard.
	dirty             bool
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

func (st *step) set(state protocol.State) {
	st.State, st.dirty, st.saga.dirty = state, true, true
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
	return st.State == protocol.StateRunning || st.State == protocol.StateAwaitingAnswer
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
	last := &s.steps[len(s.steps)-1]
	return (s.pivot >= 0 && s.steps[s.pivot].State == protocol.StateCompleted) ||
		(last.plan().Agent == protocol.Publisher && last.State != protocol.StateWaiting && last.State != protocol.StateSkipped)
}

// note adds an event of the saga, or of a step. The driver hears it with the next effects.
func (s *Saga) note(st *step, kind protocol.EventKind, detail string) {
	event := protocol.Event{Micros: s.k.Now.Sub(s.Started).Microseconds(), Kind: kind, Detail: kernel.Clip(detail)}
	if st != nil {
		event.Step, event.Agent = st.plan().Name, st.plan().Agent
	}
	s.timeline.Add(event)
	s.unwritten.Add(event)
	s.untold = append(s.untold, event)
}

func (s *Saga) noteOf(event protocol.Event) kernel.Note {
	finished := event.Kind == protocol.EventFinished
	return kernel.Note{ID: s.ID, Attempt: s.attempt, Trace: s.Trace, Time: s.k.Now, Event: event, Root: finished, EndsSpan: finished && s.Root != nil}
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
