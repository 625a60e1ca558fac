package engine

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// timeline is the events of a transaction. It stays small however long the
// transaction is retried.
type timeline []protocol.Event

const (
	maxEvents = 300
	// foldWindow is how far back a repeated event looks for its twin.
	foldWindow = 6
	// maxText bounds each text from outside that the engine keeps.
	maxText = 400
)

func (l *timeline) clone() timeline { return slices.Clone(*l) }

func (l *timeline) add(event protocol.Event) {
	events := *l
	switch event.Kind {
	case protocol.EventResync, protocol.EventFailure, protocol.EventRedelivery, protocol.EventStep, protocol.EventCompensate:
		for i := len(events) - 1; i >= max(0, len(events)-foldWindow); i-- {
			if twin := &events[i]; twin.Kind == event.Kind && twin.Agent == event.Agent && twin.Step == event.Step && twin.Detail == event.Detail {
				twin.Repeats += 1 + event.Repeats
				return
			}
		}
	}
	if len(events) > 0 {
		// A new owner's clock may be behind.
		event.Micros = max(event.Micros, events[len(events)-1].Micros)
	}
	if len(events) >= maxEvents {
		// The start and the end tell the most.
		events = slices.Delete(events, maxEvents/2, maxEvents/2+1)
	}
	events = append(events, event)
	*l = events
}

// note adds an event to the transaction's timeline, and passes it on to the driver.
func (e *Engine) note(t *Tx, kind protocol.EventKind, agent, detail string) {
	e.announce(t, t.event(e.now, kind, agent, detail))
}

func (t *Tx) event(now time.Time, kind protocol.EventKind, agent, detail string) protocol.Event {
	event := protocol.Event{Micros: now.Sub(t.Started).Microseconds(), Kind: kind, Agent: agent, Detail: clip(detail)}
	t.Timeline.add(event)
	return event
}

func (e *Engine) announce(t *Tx, event protocol.Event) {
	if (event.Kind == protocol.EventVote || event.Kind == protocol.EventAck) && t.Trace.Traceparent == "" {
		// Only spans show these.
		return
	}
	note := &Note{}
	*note = Note{
		ID: t.ID, Attempt: t.Attempt, Trace: t.Trace, Time: e.now, Event: event,
		Root: event.Kind == protocol.EventFinished && t.ownsID(),
	}
	switch event.Kind {
	case protocol.EventHandoff, protocol.EventDecision, protocol.EventPrepared, protocol.EventFinished:
		if t.wave != "" {
			note.Wave, note.WaveTook, t.wave = t.wave, e.now.Sub(t.waveStarted), ""
		}
	}
	switch event.Kind {
	case protocol.EventPrepareWave, protocol.EventHandoff, protocol.EventCommitWave, protocol.EventRollbackWave:
		t.wave, t.waveStarted = event.Kind, e.now
	}
	if st := e.stepOfTx(t); st != nil {
		note.Saga, note.SagaStep = st.saga.attempt, st.plan().Name
	}
	e.emit(t.gate, note)
}

// clip bounds a text from outside. Control characters go too, as JSON would write
// each of them in six bytes.
func clip(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsControl(c) {
			return ' '
		}
		return c
	}, excerpt.Of(text, maxText))
}

// reasonFrom is an agent's reason, with its name and within bounds.
func reasonFrom(agent string, given *protocol.Reason) *protocol.Reason {
	reason := &protocol.Reason{Code: protocol.ReasonRefused, Agent: agent}
	if given != nil {
		reason.Message = clip(given.Message)
		if given.Code != "" {
			reason.Code = protocol.ReasonCode(clip(string(given.Code)))
		}
	}
	return reason
}

type noticeKey struct {
	kind  protocol.NoticeKind
	agent string
}

type noticeState struct {
	last    time.Time
	repeats int
}

const noticeEvery = 30 * time.Second

func (e *Engine) notify(g gate, notice protocol.Notice) {
	notice.Time = e.now
	if t, s := e.ids[notice.ID], e.sagaIDs[notice.ID]; t != nil {
		notice.TraceID = traceID(t.Trace)
	} else if s != nil {
		notice.TraceID = traceID(s.Trace)
	}
	e.emit(g, &Notice{notice})
}

// notifyFolded is notify for a condition that lasts: one notice in a while for
// each agent, with the count of those left out.
func (e *Engine) notifyFolded(g gate, notice protocol.Notice) {
	key := noticeKey{notice.Kind, notice.Agent}
	state := e.notices[key]
	if state != nil && e.now.Sub(state.last) < noticeEvery {
		state.repeats++
		return
	}
	if state != nil {
		notice.Repeats = state.repeats
	}
	e.notices[key] = &noticeState{last: e.now}
	e.notify(g, notice)
}
