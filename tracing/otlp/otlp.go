// Package otlp exports traces as the standard OTEL_* variables say. It is apart from package
// tracing so that a program that sets up its own exporter links no SDK through Syncpoint.
package otlp

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/syncpoint-go/syncpoint/tracing"
)

// flushWait keeps a collector that is down from holding up an exit.
const flushWait = 3 * time.Second

// Setup installs the global tracer provider. It does nothing unless an OTLP endpoint is set, or
// OTEL_TRACES_EXPORTER lists otlp or console, nor with OTEL_SDK_DISABLED=true or
// OTEL_TRACES_EXPORTER=none. The protocol is http/protobuf unless the variables say http/json or
// grpc. The console is standard error. A value that cannot be used is logged, and is no error.
//
// Call shutdown before the program exits. It sends the remaining spans, for at most three
// seconds, even if its context has ended. It is never nil.
func Setup(ctx context.Context, defaultServiceName string) (shutdown func(context.Context) error, err error) {
	nothing := func(context.Context) error { return nil }
	if keyword("OTEL_SDK_DISABLED") == "true" {
		return nothing, nil
	}
	exporters := newExporters(ctx)
	if len(exporters) == 0 {
		return nothing, nil
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { slog.Warn("tracing failed", "error", err) }))
	// The variables come last, so that they override the default name.
	service, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", defaultServiceName)),
		resource.WithTelemetrySDK(), resource.WithHost(), resource.WithProcessPID(), resource.WithFromEnv())
	if err != nil {
		otel.Handle(err)
	}
	// The SDK reads the sampler, the limits and the batch settings from the variables itself.
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(service), sdktrace.WithIDGenerator(tracing.IDs{}))
	for _, exporter := range exporters {
		provider.RegisterSpanProcessor(sdktrace.NewBatchSpanProcessor(exporter))
	}
	otel.SetTracerProvider(provider)
	otel.SetTextMapPropagator(propagation.TraceContext{})
	return func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushWait)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			return fmt.Errorf("send the last spans: %w", err)
		}
		return nil
	}, nil
}
