package telemetry

import (
	"cmp"
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// A span is exported only when it ends, so the span of a long wait would be invisible. Short spans stand in for it
// meanwhile.

// wait is an answer that is outstanding.
type wait struct {
	id, agent, step string
	// what is the kind of record that was sent, "answer" for a step that answers later, "sleep" or "signal".
	what  string
	trace protocol.Trace
	// since is when the wait began, and shown is the time up to which spans cover it.
	since, shown time.Time
}

func (a *attemptSpans) await(send *kernel.Send) {
	r, key := &send.Record, cmp.Or(send.Step, send.Agent)
	if r.Kind == protocol.KindPending || r.Kind == protocol.KindNoted {
		return
	}
	if w := a.waits[key]; w == nil || w.what != string(r.Kind) {
		a.waits[key] = &wait{
			id: r.ID, agent: send.Agent, step: send.Step, what: string(r.Kind),
			trace: r.Trace, since: time.Now(), shown: time.Now(),
		}
	}
}

func (a *attemptSpans) noteWaits(n *kernel.Note) {
	event, what := n.Event, ""
	if event.Step != "" {
		// Whatever happens to a step, the function has answered.
		delete(a.waits, protocol.FunctionStep)
	}
	switch {
	case event.Kind == protocol.EventAck && event.Detail == kernel.WillAnswerLater:
		what = "answer"
	case event.Kind == protocol.EventStep:
		what = cmp.Or(event.Detail, string(protocol.KindStep))
	case event.Kind == protocol.EventCompensate:
		what = string(protocol.KindCompensate)
	case event.Kind == protocol.EventAck, event.Kind == protocol.EventVote, event.Kind == protocol.EventReturn:
		delete(a.waits, cmp.Or(event.Step, event.Agent))
	case event.Kind == protocol.EventDecision:
		clear(a.waits)
	}
	if w := a.waits[event.Step]; what != "" && (event.Agent != "" || event.Detail != "") && (w == nil || w.what != what) {
		a.waits[event.Step] = &wait{
			id: n.ID, agent: event.Agent, step: event.Step, what: what,
			trace: n.Trace, since: n.Time, shown: n.Time,
		}
	}
}

// ShowWaits emits a span for each wait that has lasted for the duration first. It emits another whenever the wait
// has doubled in length, and at least once a day.
func (s *Spans) ShowWaits(now time.Time, first time.Duration) {
	s.endUnrepeated(now.Add(-max(first, 3*time.Second)))
	for attempt, a := range s.attempts {
		for _, w := range a.waits {
			if now.Sub(w.shown) < min(max(first, w.shown.Sub(w.since)), 24*time.Hour) {
				continue
			}
			attributes := []attribute.KeyValue{
				tracing.AttrID.String(w.id), tracing.AttrAttempt.String(attempt),
				tracing.AttrAgent.String(w.agent), tracing.AttrKind.String(w.what),
			}
			if w.step != "" {
				attributes = append(attributes, tracing.AttrStep.String(w.step))
			}
			_, span := s.tracer.Start(tracing.Extract(context.Background(), w.trace), tracing.SpanWaiting,
				trace.WithTimestamp(w.shown), trace.WithAttributes(attributes...))
			span.End(trace.WithTimestamp(now))
			w.shown = now
		}
	}
}
