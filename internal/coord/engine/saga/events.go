package saga

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// note adds an event of the saga as a whole to the timeline. The driver gets the event with the next effects.
func (s *Saga) note(kind protocol.EventKind, detail string) {
	s.addEvent(protocol.Event{Kind: kind, Detail: detail})
}

// note adds an event of a step or of the function to the timeline.
func (t *task) note(kind protocol.EventKind, detail string) {
	t.saga.addEvent(protocol.Event{Kind: kind, Detail: detail, Step: t.plan().Name, Agent: t.plan().Agent})
}

func (s *Saga) addEvent(event protocol.Event) {
	event.Micros = s.now().Sub(s.Started).Microseconds()
	event.Detail = kernel.Clip(event.Detail)
	s.timeline.Add(event)
	s.unwritten.Add(event)
	s.unemitted = append(s.unemitted, event)
}

// noteSending adds the event that starts a step's span. In a sampled trace the event is journalled before an agent can
// name the span as its parent, so that the next owner of the shard can end the span.
func (st *step) noteSending(kind protocol.EventKind) {
	s := st.saga
	st.note(kind, "")
	if tracing.Sampled(s.Trace) {
		s.gate = s.k.Write(s.changes())
	}
	s.emitEvents()
}

// emitEvents gives the new events to the driver, which makes spans and metrics of them.
func (s *Saga) emitEvents() {
	for _, event := range s.unemitted {
		s.k.Emit(s.gate, new(s.noteOf(event)))
	}
	s.unemitted = nil
}

func (s *Saga) noteOf(event protocol.Event) kernel.Note {
	finished := event.Kind == protocol.EventFinished
	note := kernel.Note{
		ID: s.ID, Attempt: s.attempt, Trace: s.Trace, Time: s.k.Now, Event: event,
		Root: finished, EndsSpan: finished && s.Root != nil,
	}
	if above := s.parentStep(); above != nil {
		note.Saga, note.SagaStep = s.Parent.Attempt, above.plan().Name
	}
	return note
}

// raise journals the saga's changes in an entry that also gives followers a lifecycle event.
func (s *Saga) raise(event protocol.Lifecycle) {
	event.ID, event.Attempt, event.Time = s.ID, s.attempt, s.k.Now
	entry := s.changes()
	entry.Raises = &event
	s.gate = s.k.Write(entry)
}

// notice makes a message for the operators about this saga.
func (s *Saga) notice(kind protocol.NoticeKind, agent, message string) protocol.Notice {
	return protocol.Notice{TraceID: kernel.TraceID(s.Trace), Kind: kind, ID: s.ID, Agent: agent, Message: message}
}
