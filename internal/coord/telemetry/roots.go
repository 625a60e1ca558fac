package telemetry

import (
	"cmp"
	"context"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// resumedRoot is the span of a transaction that an earlier owner began. If the attempt was abandoned because of
// the takeover, the caller's repeated request continues in the same span.
type resumedRoot struct {
	attempt string
	own     protocol.Trace
	root    *format.Root
	// ended is when the attempt ended. It is zero until then.
	ended time.Time
}

// StartRoot starts a transaction's own span below the caller's, and returns its trace context. The root is nil
// unless the span is recorded.
func (s *Spans) StartRoot(name, id string, caller protocol.Trace, now time.Time) (protocol.Trace, *format.Root) {
	if r := s.resumed[id]; r != nil && r.root.Parent == caller {
		if a := s.attempts[r.attempt]; a != nil {
			a.handedOn = true
		}
		delete(s.resumed, id)
		return r.own, r.root
	}
	ctx, span := s.startRoot(tracing.Extract(context.Background(), caller), name, id, now)
	switch {
	case span.IsRecording():
		own := tracing.Inject(ctx)
		s.roots[own.Traceparent] = span
		return own, &format.Root{Parent: caller, Started: now}
	case caller.Traceparent == "":
		return caller, nil
	}
	return tracing.Inject(ctx), nil
}

func (s *Spans) startRoot(ctx context.Context, name, id string, at time.Time) (context.Context, trace.Span) {
	return s.tracer.Start(ctx, name, trace.WithTimestamp(at), trace.WithAttributes(tracing.AttrID.String(id)))
}

// EndRoot ends the span that StartRoot made, if it made one.
func (s *Spans) EndRoot(own protocol.Trace, outcome protocol.Outcome, at time.Time) {
	if span := s.roots[own.Traceparent]; span != nil {
		delete(s.roots, own.Traceparent)
		EndTransaction(span, outcome, trace.WithTimestamp(at))
	}
}

func spanContextOf(t protocol.Trace) trace.SpanContext {
	return trace.SpanContextFromContext(tracing.Extract(context.Background(), t))
}

// Resume reopens the spans of an attempt that an earlier owner began.
func (s *Spans) Resume(r *kernel.Resume) {
	own := spanContextOf(r.Note.Trace)
	name := tracing.SpanTransaction
	root := *cmp.Or(r.Root, &format.Root{Parent: r.Note.Trace})
	if r.IsSaga {
		name = tracing.SpanSaga
	}
	// A span that is never ended is never exported. So if the initiator owns the root span, this span only tests
	// whether the provider uses the wanted ids.
	_, span := s.startRoot(tracing.WithIDs(tracing.Extract(context.Background(), root.Parent), own), name, r.Note.ID, root.Started)
	if !span.IsRecording() || span.SpanContext().SpanID() != own.SpanID() {
		return
	}
	s.chosen = true
	if r.Root != nil {
		s.roots[r.Note.Trace.Traceparent] = span
		s.resumed[r.Note.ID] = &resumedRoot{attempt: r.Note.Attempt, own: r.Note.Trace, root: r.Root}
	}
	events := r.Timeline
	for i, event := range r.Timeline {
		if event.Kind == protocol.EventNewAttempt {
			// What came before belongs to an earlier attempt.
			events = r.Timeline[i:]
		}
	}
	for _, event := range events {
		note := r.Note
		note.Event, note.Time = event, r.Started.Add(event.Elapsed())
		s.Note(&note)
	}
}

// finishRoot ends the span of a transaction whose attempt has finished, unless a repeated request has taken the
// span over or still may.
func (s *Spans) finishRoot(a *attemptSpans, n *kernel.Note) {
	if r := s.resumed[n.ID]; r != nil && r.attempt == n.Attempt {
		if n.EndsSpan && !n.Root {
			r.ended = n.Time
			return
		}
		delete(s.resumed, n.ID)
	}
	if n.EndsSpan && !a.handedOn {
		s.EndRoot(n.Trace, protocol.Outcome(n.Event.Detail), n.Time)
	}
}

// endUnrepeated ends the spans that have been waiting for a repeated request since before the given time.
func (s *Spans) endUnrepeated(before time.Time) {
	for id, r := range s.resumed {
		if !r.ended.IsZero() && r.ended.Before(before) {
			s.EndRoot(r.own, protocol.RolledBack, r.ended)
			delete(s.resumed, id)
		}
	}
}
