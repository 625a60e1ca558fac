package tracing

import (
	"context"
	"crypto/rand"

	"go.opentelemetry.io/otel/trace"
)

// IDs is an id generator for OpenTelemetry's SDK. It lets a coordinator choose the ids of its spans, so that the
// next owner of a shard can end the spans that a killed owner left open. All other spans get random ids. Package
// otlp uses it. A program that runs a coordinator with its own provider adds:
//
//	sdktrace.WithIDGenerator(tracing.IDs{})
type IDs struct{}

type wantedKey struct{}

// WithIDs returns a context in which a new span gets the trace and span ids of wanted. Start only one span from
// it: a child span that was started from the same context would get the same ids.
func WithIDs(ctx context.Context, wanted trace.SpanContext) context.Context {
	return context.WithValue(ctx, wantedKey{}, wanted)
}

// NewIDs implements the SDK's IDGenerator.
func (g IDs) NewIDs(ctx context.Context) (id trace.TraceID, _ trace.SpanID) {
	if wanted, is := ctx.Value(wantedKey{}).(trace.SpanContext); is {
		id = wanted.TraceID()
	} else {
		_, _ = rand.Read(id[:])
	}
	return id, g.NewSpanID(ctx, id)
}

// NewSpanID implements the SDK's IDGenerator.
func (IDs) NewSpanID(ctx context.Context, _ trace.TraceID) (id trace.SpanID) {
	if wanted, is := ctx.Value(wantedKey{}).(trace.SpanContext); is {
		return wanted.SpanID()
	}
	_, _ = rand.Read(id[:])
	return id
}
