// Package telemetry makes a coordinator's spans and metrics from the events that also
// make up the timelines.
package telemetry

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Spans holds the open spans of one shard. It is not safe for concurrent use.
//
// A span's id is derived from its attempt and its place in the timeline. So a new owner can replay a journalled
// timeline, and arrive at the same open spans as the previous owner had.
type Spans struct {
	tracer    trace.Tracer
	namespace subjects.Namespace
	// roots holds the spans of transactions whose initiators started none, by traceparent.
	roots    map[string]trace.Span
	resumed  map[string]*resumedRoot
	attempts map[string]*attemptSpans
	// unexported is the time since which earlier owners may have failed to export spans. Spans that ended before
	// that time are not exported again.
	unexported time.Time
	// chosen says that the provider has given a span the id that was asked for.
	chosen bool
}

type attemptSpans struct {
	wave *openSpan
	// aside has the spans of resyncs by agent, and of steps by name.
	aside map[string]*openSpan
	// started counts the spans of each name and agent or step.
	started map[string]int
	// waits holds the answers that the attempt is waiting for, by step or else by agent.
	waits map[string]*wait
	// handedOn says that another attempt has taken over the root span.
	handedOn bool
}

type openSpan struct {
	trace.Span
	context protocol.Trace
	// endsFrom is the earliest end time with which the span is exported.
	endsFrom time.Time
}

// NewSpans makes Spans.
func NewSpans(tracer trace.Tracer, namespace subjects.Namespace, unexported time.Time) *Spans {
	return &Spans{
		tracer: tracer, namespace: namespace, unexported: unexported,
		roots: map[string]trace.Span{}, resumed: map[string]*resumedRoot{}, attempts: map[string]*attemptSpans{},
	}
}

// EndTransaction ends a transaction's own span. An empty outcome is a request that
// started nothing.
func EndTransaction(span trace.Span, outcome protocol.Outcome, options ...trace.SpanEndOption) {
	if outcome != "" && span.IsRecording() {
		span.SetAttributes(tracing.AttrOutcome.String(string(outcome)))
	}
	if outcome != "" && outcome != protocol.Committed && outcome != protocol.Completed && outcome != protocol.Pending {
		span.SetAttributes(attribute.String("error.type", string(outcome)))
		span.SetStatus(codes.Error, string(outcome))
	}
	span.End(options...)
}

// Note starts, marks or ends spans for an event.
func (s *Spans) Note(n *kernel.Note) {
	if !tracing.Sampled(n.Trace) {
		return
	}
	a := s.attempts[n.Attempt]
	if a == nil {
		a = &attemptSpans{aside: map[string]*openSpan{}, started: map[string]int{}, waits: map[string]*wait{}}
		s.attempts[n.Attempt] = a
	}
	event := n.Event
	a.noteWaits(n)
	if event.Step != "" {
		s.noteStep(a, n)
		return
	}
	switch event.Kind {
	case protocol.EventCall:
		s.startWave(a, n, tracing.SpanCall, protocol.KindCall)
	case protocol.EventPrepareWave:
		s.startWave(a, n, tracing.SpanPrepareWave, protocol.KindPrepare)
	case protocol.EventHandoff:
		s.startWave(a, n, tracing.SpanLastAgent, protocol.KindHandoff)
	case protocol.EventCommitWave:
		s.startWave(a, n, tracing.SpanCommitWave, protocol.KindCommit)
	case protocol.EventRollbackWave:
		s.startWave(a, n, tracing.SpanRollbackWave, protocol.KindRollback)
	case protocol.EventResync:
		if a.aside[event.Agent] == nil {
			a.aside[event.Agent] = s.start(n, tracing.SpanResync, protocol.KindResync)
		}
		mark(a.aside[event.Agent], n)
	case protocol.EventVote, protocol.EventAck, protocol.EventReturn:
		mark(a.wave, n)
		a.endAside(event.Agent, n.Time)
		if event.Kind == protocol.EventReturn {
			a.endWave(n.Time)
		}
	case protocol.EventDecision, protocol.EventPrepared:
		mark(a.wave, n)
		a.endWave(n.Time)
	case protocol.EventFinished:
		a.end(n.Time)
		delete(s.attempts, n.Attempt)
		s.finishRoot(a, n)
	default:
		mark(a.wave, n)
	}
}

// noteStep makes a span for each try of a step or a compensation.
func (s *Spans) noteStep(a *attemptSpans, n *kernel.Note) {
	step := n.Event.Step
	start := func(name string, kind protocol.Kind) {
		a.endAside(step, n.Time)
		a.aside[step] = s.start(n, name, kind)
	}
	span := a.aside[step]
	switch n.Event.Kind {
	case protocol.EventStep:
		start(tracing.SpanStep, protocol.KindStep)
	case protocol.EventCompensate:
		start(tracing.SpanCompensate, protocol.KindCompensate)
	case protocol.EventResync:
		start(tracing.SpanResync, protocol.KindAsk)
	case protocol.EventAck, protocol.EventFailure:
		mark(span, n)
		if span != nil && n.Event.Kind == protocol.EventFailure {
			span.SetAttributes(attribute.String("error.type", string(protocol.ReasonFailed)))
			span.SetStatus(codes.Error, "the try failed")
		}
		a.endAside(step, n.Time)
	default:
		mark(span, n)
	}
}

func (s *Spans) startWave(a *attemptSpans, n *kernel.Note, name string, kind protocol.Kind) {
	a.endWave(n.Time)
	a.wave = s.start(n, name, kind)
}

func (s *Spans) start(n *kernel.Note, name string, kind protocol.Kind) *openSpan {
	agent := "*"
	more := []attribute.KeyValue{
		tracing.AttrID.String(n.ID), tracing.AttrAttempt.String(n.Attempt),
		attribute.String("messaging.message.conversation_id", n.Attempt),
	}
	if n.Event.Agent != "" {
		agent = n.Event.Agent
		more = append(more, tracing.AttrAgent.String(n.Event.Agent))
	}
	if n.Event.Step != "" {
		more = append(more, tracing.AttrStep.String(n.Event.Step))
	}
	parent := n.Trace
	if saga := s.attempts[n.Saga]; saga != nil && saga.aside[n.SagaStep] != nil {
		parent = saga.aside[n.SagaStep].context
	}
	// Repeats that were folded into the event have had spans of their own, of which the last may be open.
	started, key := s.attempts[n.Attempt].started, name+" "+n.Event.Agent+" "+n.Event.Step
	started[key]++
	if n.Event.Step != "" {
		started[key] += n.Event.Repeats
	}
	sum := sha256.Sum256(fmt.Append(nil, n.Attempt, key, started[key]))
	wanted := spanContextOf(parent).WithSpanID(trace.SpanID(sum[:8]))
	ctx, span := s.tracer.Start(tracing.WithIDs(tracing.Extract(context.Background(), parent), wanted), name,
		trace.WithTimestamp(n.Time), trace.WithSpanKind(trace.SpanKindProducer),
		trace.WithAttributes(tracing.Messaging("send", kind, s.namespace.ToAgent(agent, ""), more...)...))
	s.chosen = s.chosen || span.SpanContext().SpanID() == wanted.SpanID()
	return &openSpan{Span: span, context: tracing.Inject(ctx), endsFrom: s.unexported}
}

func (span *openSpan) end(at time.Time) {
	if !at.Before(span.endsFrom) {
		span.End(trace.WithTimestamp(at))
	}
}

// mark adds the event to a span. Details that may quote arguments stay out.
func mark(span *openSpan, n *kernel.Note) {
	if span == nil {
		return
	}
	var attributes []attribute.KeyValue
	if n.Event.Agent != "" {
		attributes = append(attributes, tracing.AttrAgent.String(n.Event.Agent))
	}
	switch n.Event.Kind {
	case protocol.EventVote:
		attributes = append(attributes, tracing.AttrVote.String(n.Event.Detail))
	case protocol.EventAck, protocol.EventDecision:
		attributes = append(attributes, tracing.AttrOutcome.String(n.Event.Detail))
	}
	span.AddEvent(string(n.Event.Kind), trace.WithTimestamp(n.Time), trace.WithAttributes(attributes...))
}

func (a *attemptSpans) endWave(at time.Time) {
	if a.wave != nil {
		a.wave.end(at)
		a.wave = nil
	}
}

func (a *attemptSpans) endAside(name string, at time.Time) {
	if span := a.aside[name]; span != nil {
		span.end(at)
		delete(a.aside, name)
	}
}

func (a *attemptSpans) end(at time.Time) {
	a.endWave(at)
	for name := range a.aside {
		a.endAside(name, at)
	}
}

// Address sets a record's trace context to the span that the record belongs to.
func (s *Spans) Address(send *kernel.Send) {
	a := s.attempts[send.Record.Attempt]
	if a == nil {
		return
	}
	a.await(send)
	if span := a.aside[cmp.Or(send.Step, send.Agent)]; span != nil {
		send.Record.Trace = span.context
	} else if a.wave != nil {
		send.Record.Trace = a.wave.context
	}
}

// EndAll ends every span when the shard is given up, unless the next owner can resume them.
func (s *Spans) EndAll() {
	s.endUnrepeated(time.Now())
	if s.chosen {
		return
	}
	for _, a := range s.attempts {
		a.end(time.Now())
	}
	for own := range s.roots {
		s.EndRoot(protocol.Trace{Traceparent: own}, protocol.Pending, time.Now())
	}
	clear(s.attempts)
}
