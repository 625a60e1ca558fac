package otlp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
)

// newExporters returns the exporters that the environment variables ask for. As OpenTelemetry's specification
// says, an unusable value only causes a warning, and the program continues without it.
func newExporters(ctx context.Context) []sdktrace.SpanExporter {
	var names []string
	for name := range strings.SplitSeq(keyword("OTEL_TRACES_EXPORTER"), ",") {
		switch name = strings.TrimSpace(name); name {
		case "otlp", "console", "none":
			names = append(names, name)
		case "":
		default:
			slog.Warn("OTEL_TRACES_EXPORTER names an unknown exporter, which is left out: use otlp, console or none", "exporter", name)
		}
	}
	if slices.Contains(names, "none") {
		return nil
	}
	var exporters []sdktrace.SpanExporter
	if slices.Contains(names, "console") {
		exporters = append(exporters, console{})
	}
	if slices.Contains(names, "otlp") || len(names) == 0 && endpoint() != "" {
		exporter, err := newOTLP(ctx)
		if err != nil {
			slog.Warn("no spans are sent over OTLP", "error", err)
			return exporters
		}
		exporters = append(exporters, exporter)
	}
	return exporters
}

func newOTLP(ctx context.Context) (sdktrace.SpanExporter, error) {
	given := endpoint()
	parsed, err := url.Parse(given)
	isURL := given == "" || err == nil && (parsed.Host != "" || parsed.Scheme == "unix")
	encoding := otlptracehttp.EncodingProtobuf
	switch protocol := cmp.Or(keyword("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), keyword("OTEL_EXPORTER_OTLP_PROTOCOL")); protocol {
	case "grpc":
		if !isURL {
			// gRPC also takes its own forms, such as HOST:PORT.
			return otlptracegrpc.New(ctx, otlptracegrpc.WithEndpoint(given))
		}
		return otlptracegrpc.New(ctx)
	case "http/json":
		encoding = otlptracehttp.EncodingJSON
	case "", "http/protobuf":
	default:
		slog.Warn("the OTLP protocol is unknown, so http/protobuf is used: the others are http/json and grpc", "protocol", protocol)
	}
	if !isURL {
		// The exporter would fall back to its default address, and the spans would go astray.
		return nil, errors.New("the OTLP endpoint is not a URL: write it with its scheme, as in http://localhost:4318")
	}
	return otlptracehttp.New(ctx, otlptracehttp.WithEncoding(encoding))
}

// console writes a line of JSON for each span. It uses standard error, as standard output has a command's results.
type console struct{}

func (console) ExportSpans(_ context.Context, spans []sdktrace.ReadOnlySpan) (err error) {
	lines := json.NewEncoder(os.Stderr)
	for _, span := range spans {
		err = errors.Join(err, lines.Encode(tracetest.SpanStubFromReadOnlySpan(span)))
	}
	return err
}

func (console) Shutdown(context.Context) error { return nil }

func endpoint() string {
	return strings.TrimSpace(cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"), os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")))
}

func keyword(variable string) string { return strings.ToLower(strings.TrimSpace(os.Getenv(variable))) }
