package tracing

import (
	"context"
	"crypto/rand"

	"go.opentelemetry.io/otel/trace"
)

// IDs is an id generator for OpenTelemetry's SDK. With it a coordinator can choose the ids of its spans, so
// that the next owner of a shard ends the spans that one which was killed has left open. All other spans get
// random ids. Package otlp uses it. A program that runs a coordinator with a provider of its own adds:
//
//	sdktrace.WithIDGenerator(tracing.IDs{})
type IDs struct{}

type wantedKey struct{}

// WithIDs has the span that is started with the context get the ids of wanted. It must not be the parent of another.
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
