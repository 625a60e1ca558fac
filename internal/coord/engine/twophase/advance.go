package twophase

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// advance does whatever the transaction's state calls for now. Every input only records a fact and then calls
// advance, so live running, timers and recovery share one path. An extra call is harmless.
func (t *Tx) advance() {
	if t.isArchived() {
		t.releaseWaiters()
		return
	}
	t.timer.Stop()
	if t.Decision == "" {
		t.applyJobEnd()
	}
	if t.Decision == "" && t.Superior != nil {
		t.followSuperior()
	}
	switch {
	case t.recovered && (t.isOpen() || t.State == protocol.StatePreparing):
		if t.mayPresumeRollback() {
			t.abandon(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the coordinator changed before the decision"})
		}
	case t.isOpen():
		t.converse()
	case t.State == protocol.StatePreparing:
		t.gatherVotes()
	}
	if last := t.lastAgent(); last != nil && (last.State == protocol.StateLastAgentPending || last.Delegated) {
		t.awaitLastAgent(last)
	}
	if t.Decision != "" {
		t.deliverDecision()
	}
	t.releaseWaiters()
	t.countLoad()
	if t.isArchived() {
		t.timer.Stop()
	}
	t.m.jobs.Review(t.Job)
}

// WakeSoon schedules advance for the end of the current input. It does nothing if t is nil.
func (t *Tx) WakeSoon() {
	if t != nil && !t.isArchived() {
		t.timer.WakeSoon()
	}
}

func (t *Tx) isTraced() bool { return tracing.Sampled(t.Trace) }

// note adds an event to the transaction's timeline, and passes it on to the driver. An event that starts a span is
// journalled before an agent's span can name that span as its parent, so that the next owner can end it.
func (t *Tx) note(kind protocol.EventKind, agent, detail string) {
	before := len(t.Timeline)
	event := t.event(t.k.Now, kind, agent, detail)
	startsSpan := kind == protocol.EventPrepareWave || kind == protocol.EventCall ||
		(kind == protocol.EventResync && len(t.Timeline) > before)
	if startsSpan && t.isTraced() && !t.isArchived() {
		t.journal()
	}
	t.announce(event)
}

func (t *Tx) noteOf(event protocol.Event) kernel.Note {
	finished := event.Kind == protocol.EventFinished
	note := kernel.Note{
		ID: t.ID, Attempt: t.Attempt, Trace: t.Trace, Time: t.k.Now,
		Event: event, Root: finished && t.ownsID(), EndsSpan: finished && t.Root != nil,
	}
	if t.Step != nil {
		note.Saga, note.SagaStep = t.Step.Attempt, t.m.sagas.StepName(*t.Step, t.ID)
	}
	return note
}

func (t *Tx) event(now time.Time, kind protocol.EventKind, agent, detail string) protocol.Event {
	event := protocol.Event{Micros: now.Sub(t.Started).Microseconds(), Kind: kind, Agent: agent, Detail: kernel.Clip(detail)}
	t.Timeline.Add(event)
	return event
}

func (t *Tx) announce(event protocol.Event) {
	if (event.Kind == protocol.EventVote || event.Kind == protocol.EventAck) && t.Trace.Traceparent == "" {
		// Only spans show these.
		return
	}
	note := new(t.noteOf(event))
	switch event.Kind {
	case protocol.EventHandoff, protocol.EventDecision, protocol.EventPrepared, protocol.EventFinished:
		if t.wave != "" {
			note.Wave, note.WaveTook, t.wave = t.wave, t.k.Now.Sub(t.waveStarted), ""
		}
	}
	switch event.Kind {
	case protocol.EventPrepareWave, protocol.EventHandoff, protocol.EventCommitWave, protocol.EventRollbackWave:
		t.wave, t.waveStarted = event.Kind, t.k.Now
	}
	t.k.Emit(t.gate, note)
}
