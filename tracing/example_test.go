package tracing_test

import (
	"context"
	"fmt"

	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

func ExampleExtract() {
	record := protocol.Record{Trace: protocol.Trace{Traceparent: "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"}}
	ctx := tracing.Extract(context.Background(), record.Trace)
	fmt.Println(trace.SpanContextFromContext(ctx).TraceID(), tracing.Inject(ctx) == record.Trace)
	// Output: 0123456789abcdef0123456789abcdef true
}
