// Package tracing has the names of Syncpoint's spans and attributes, and carries
// trace context in records. It depends on the OpenTelemetry API only; package
// tracing/otlp sets up an exporter.
//
// One transaction is one trace, across processes and restarts:
//
//	syncpoint.transaction
//	├── syncpoint.wave.prepare
//	│   └── process prepare        at each agent
//	├── syncpoint.last_agent
//	│   └── process handoff
//	├── syncpoint.wave.commit
//	│   └── process commit
//	└── syncpoint.resync           after a failure
//	    └── process commit
package tracing

import (
	"context"
	"slices"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// The names of the spans. An agent's span is called "process" and the kind of record.
const (
	SpanTransaction  = "syncpoint.transaction"
	SpanSaga         = "syncpoint.saga"
	SpanCall         = "syncpoint.call"
	SpanPrepareWave  = "syncpoint.wave.prepare"
	SpanLastAgent    = "syncpoint.last_agent"
	SpanCommitWave   = "syncpoint.wave.commit"
	SpanRollbackWave = "syncpoint.wave.rollback"
	SpanResync       = "syncpoint.resync"
	SpanStep         = "syncpoint.step"
	SpanCompensate   = "syncpoint.compensate"
	// SpanWaiting covers one stretch of a long wait, and names the awaited agent. It ends while the wait goes on.
	SpanWaiting = "syncpoint.waiting"
)

// The attributes that Syncpoint adds to those of the messaging conventions. Arguments
// and results are never among them.
const (
	AttrID        attribute.Key = "syncpoint.id"
	AttrAttempt   attribute.Key = "syncpoint.attempt"
	AttrNamespace attribute.Key = "syncpoint.namespace"
	AttrShard     attribute.Key = "syncpoint.shard"
	AttrWave      attribute.Key = "syncpoint.wave"
	AttrKind      attribute.Key = "syncpoint.kind"
	AttrAnswer    attribute.Key = "syncpoint.answer"
	AttrAgent     attribute.Key = "syncpoint.agent"
	AttrStep      attribute.Key = "syncpoint.step"
	AttrOps       attribute.Key = "syncpoint.ops"
	AttrVote      attribute.Key = "syncpoint.vote"
	AttrOutcome   attribute.Key = "syncpoint.outcome"
	AttrReason    attribute.Key = "syncpoint.reason"
	// AttrRedelivered marks a record that JetStream delivered more than once, and
	// AttrRepeat counts how often the coordinator sent it before.
	AttrRedelivered attribute.Key = "syncpoint.redelivered"
	AttrRepeat      attribute.Key = "syncpoint.repeat"
)

// SpanName returns the name of a transaction's own span.
func SpanName(tx *protocol.Transaction) string {
	if tx.IsSaga() {
		return SpanSaga
	}
	return SpanTransaction
}

// Scope is the name of Syncpoint's tracers and meters.
const Scope = "github.com/syncpoint-go/syncpoint"

// Tracer returns Syncpoint's tracer from the provider, or from the global one if nil.
func Tracer(provider trace.TracerProvider) trace.Tracer {
	if provider == nil {
		provider = otel.GetTracerProvider()
	}
	return provider.Tracer(Scope)
}

// Meter is [Tracer] for metrics.
func Meter(provider metric.MeterProvider) metric.Meter {
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	return provider.Meter(Scope)
}

// Messaging returns the attributes of the OpenTelemetry messaging conventions, for an
// operation of the type "send" or "process".
func Messaging(operationType string, kind protocol.Kind, subject string, more ...attribute.KeyValue) []attribute.KeyValue {
	return slices.Concat([]attribute.KeyValue{
		attribute.String("messaging.system", "nats"),
		attribute.String("messaging.operation.type", operationType),
		attribute.String("messaging.operation.name", string(kind)),
		attribute.String("messaging.destination.name", subject),
	}, more)
}

// Inject returns the W3C trace context of the context's span.
func Inject(ctx context.Context) protocol.Trace {
	var c carrier
	propagation.TraceContext{}.Inject(ctx, &c)
	return protocol.Trace(c)
}

// Extract returns a context whose span is the one that the trace context names.
func Extract(ctx context.Context, from protocol.Trace) context.Context {
	if from.Traceparent == "" {
		return ctx
	}
	c := carrier(from)
	return propagation.TraceContext{}.Extract(ctx, &c)
}

// Sampled reports whether the trace context asks for spans to be recorded.
func Sampled(t protocol.Trace) bool {
	const length = 55
	if len(t.Traceparent) < length {
		return false
	}
	switch t.Traceparent[length-1] {
	case '1', '3', '5', '7', '9', 'b', 'd', 'f':
		return true
	}
	return false
}

type carrier protocol.Trace

func (c *carrier) Keys() []string { return []string{"traceparent", "tracestate"} }

func (c *carrier) Get(key string) string {
	if key == "traceparent" {
		return c.Traceparent
	}
	return c.Tracestate
}

func (c *carrier) Set(key, value string) {
	if key == "traceparent" {
		c.Traceparent = value
	} else {
		c.Tracestate = value
	}
}
