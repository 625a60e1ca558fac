// Package otlp exports traces as the standard OTEL_* variables say. It is apart from package
// tracing so that a program that sets up its own exporter links no SDK through Syncpoint.
package otlp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// flushWait keeps a collector that is down from holding up an exit.
const flushWait = 3 * time.Second

// Setup installs the global tracer provider. It does nothing unless an OTLP endpoint or
// OTEL_TRACES_EXPORTER=otlp is set, nor with OTEL_SDK_DISABLED=true or
// OTEL_TRACES_EXPORTER=none. The protocol is http/protobuf unless the variables say grpc.
//
// Call shutdown before the program exits. It sends the remaining spans, for at most three
// seconds, even if its context has ended. It is never nil.
func Setup(ctx context.Context, defaultServiceName string) (shutdown func(context.Context) error, err error) {
	nothing := func(context.Context) error { return nil }
	if on, err := enabled(); !on {
		return nothing, err
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { slog.Warn("tracing failed", "error", err) }))
	// The variables come last, so that they override the default name.
	service, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", defaultServiceName)),
		resource.WithTelemetrySDK(), resource.WithHost(), resource.WithProcessPID(), resource.WithFromEnv())
	if err != nil && !errors.Is(err, resource.ErrPartialResource) {
		return nothing, fmt.Errorf("describe the service for tracing: %w", err)
	}
	if err != nil {
		otel.Handle(err)
	}
	exporter, err := newExporter(ctx)
	if err != nil {
		return nothing, err
	}
	// The SDK reads the sampler, the limits and the batch settings from the variables itself.
	provider := sdktrace.NewTracerProvider(sdktrace.WithResource(service), sdktrace.WithBatcher(exporter))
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

func enabled() (bool, error) {
	if keyword("OTEL_SDK_DISABLED") == "true" {
		return false, nil
	}
	switch exporter := keyword("OTEL_TRACES_EXPORTER"); exporter {
	case "":
		return endpoint() != "", nil
	case "none":
		return false, nil
	case "otlp":
		return true, nil
	default:
		return false, fmt.Errorf("OTEL_TRACES_EXPORTER is %q: use otlp or none", exporter)
	}
}

func newExporter(ctx context.Context) (sdktrace.SpanExporter, error) {
	// The exporters would fall back to their default address, and the spans would go astray.
	if given := endpoint(); given != "" {
		if parsed, err := url.Parse(given); err != nil || parsed.Host == "" && parsed.Scheme != "unix" {
			return nil, errors.New("the OTLP endpoint is not a URL: write it with its scheme, as in http://localhost:4318")
		}
	}
	switch protocol := cmp.Or(keyword("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), keyword("OTEL_EXPORTER_OTLP_PROTOCOL")); protocol {
	case "", "http/protobuf":
		return otlptracehttp.New(ctx)
	case "grpc":
		return otlptracegrpc.New(ctx)
	default:
		return nil, fmt.Errorf("the OTLP protocol is %q: use http/protobuf or grpc", protocol)
	}
}

func endpoint() string {
	return strings.TrimSpace(cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"), os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")))
}

func keyword(variable string) string { return strings.ToLower(strings.TrimSpace(os.Getenv(variable))) }
