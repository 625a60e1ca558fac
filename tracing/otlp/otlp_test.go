package otlp_test

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/trace/noop"
	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"

	"github.com/syncpoint-go/syncpoint/tracing/otlp"
)

// setEnvironment replaces all OTEL_* variables, and the global provider.
func setEnvironment(t *testing.T, settings ...string) {
	for _, setting := range os.Environ() {
		if name, _, _ := strings.Cut(setting, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv("OTEL_"+name, value)
	}
	otel.SetTracerProvider(noop.NewTracerProvider())
}

// traceOnce makes a span, and shuts down with an ended context, as a command does after a signal.
func traceOnce(t *testing.T, settings ...string) error {
	t.Helper()
	setEnvironment(t, settings...)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	shutdown, err := otlp.Setup(ctx, "default-name")
	if err != nil {
		t.Fatal(err)
	}
	_, span := otel.Tracer("test").Start(ctx, "the-span")
	span.End()
	cancel()
	return shutdown(ctx)
}

func TestTheVariablesDecideWhatIsSentOverHTTP(t *testing.T) {
	bodies := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		bodies <- string(body)
	}))
	defer server.Close()
	for setting, want := range map[string]string{
		"TRACES_EXPORTER=otlp": "default-name", "SERVICE_NAME=given-name": "given-name",
		"TRACES_EXPORTER=zipkin, OTLP":     "default-name",
		"EXPORTER_OTLP_PROTOCOL=http/json": `"name":"the-span"`, "EXPORTER_OTLP_PROTOCOL=smoke": "the-span",
		"SDK_DISABLED=TRUE": "", "TRACES_EXPORTER=none": "", "TRACES_SAMPLER=always_off": "",
	} {
		err := traceOnce(t, "EXPORTER_OTLP_ENDPOINT="+server.URL, setting)
		got := ""
		if len(bodies) > 0 {
			got = <-bodies
		}
		if err != nil || (got == "") != (want == "") || !strings.Contains(got, want) {
			t.Errorf("%s: sent %q, %v", setting, got, err)
		}
	}
}

type grpcCollector struct {
	collector.UnimplementedTraceServiceServer
	requests chan string
}

func (c grpcCollector) Export(
	_ context.Context, request *collector.ExportTraceServiceRequest,
) (*collector.ExportTraceServiceResponse, error) {
	c.requests <- request.String()
	return &collector.ExportTraceServiceResponse{}, nil
}

func TestSpansGoOverGRPCToAURLOrAHostAndPort(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server, requests := grpc.NewServer(), make(chan string, 1)
	collector.RegisterTraceServiceServer(server, grpcCollector{requests: requests})
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	address := listener.Addr().String()
	endpoints := map[string]string{"http://" + address: "", address: "true", strings.Replace(address, "127.0.0.1", "localhost", 1): "true"}
	for endpoint, insecure := range endpoints {
		err = traceOnce(t, "EXPORTER_OTLP_PROTOCOL=grpc", "EXPORTER_OTLP_ENDPOINT="+endpoint, "EXPORTER_OTLP_INSECURE="+insecure)
		if err != nil || len(requests) == 0 || !strings.Contains(<-requests, "the-span") {
			t.Errorf("the span did not arrive at %s: %v", endpoint, err)
		}
	}
}

func TestASilentCollectorDoesNotHoldUpTheExit(t *testing.T) {
	release := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-release }))
	defer server.Close()
	defer close(release)
	began := time.Now()
	if err := traceOnce(t, "EXPORTER_OTLP_ENDPOINT="+server.URL); err == nil || time.Since(began) > 9*time.Second {
		t.Errorf("got %v after %s", err, time.Since(began))
	}
}

// capture redirects standard output or error to a file, and returns a function that reads the file.
func capture(t *testing.T, stream **os.File) func() string {
	file, err := os.Create(filepath.Join(t.TempDir(), "stream"))
	if err != nil {
		t.Fatal(err)
	}
	before := *stream
	*stream = file
	t.Cleanup(func() { *stream = before; _ = file.Close() })
	return func() string {
		written, _ := os.ReadFile(file.Name())
		return string(written)
	}
}

func TestConsoleSpansGoToStandardErrorBesideOTLP(t *testing.T) {
	sent := make(chan struct{}, 1)
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { sent <- struct{}{} }))
	defer server.Close()
	for exporters, requests := range map[string]int{"console": 0, "console,otlp": 1} {
		stdout, stderr := capture(t, &os.Stdout), capture(t, &os.Stderr)
		err := traceOnce(t, "TRACES_EXPORTER="+exporters, "EXPORTER_OTLP_ENDPOINT="+server.URL)
		if err != nil || stdout() != "" || !strings.Contains(stderr(), `"Name":"the-span"`) || len(sent) != requests {
			t.Errorf("%s: %v, %d requests, output %q, error output %q", exporters, err, len(sent), stdout(), stderr())
		}
		if len(sent) > 0 {
			<-sent
		}
	}
}

func TestSettingsThatCannotBeUsedAreWarningsAndInstallNothing(t *testing.T) {
	defer slog.SetDefault(slog.Default())
	for settings, want := range map[string]string{
		"":                                 "",
		"TRACES_EXPORTER=zipkin":           "use otlp, console or none",
		"EXPORTER_OTLP_ENDPOINT=no-scheme": "with its scheme",
	} {
		var log strings.Builder
		slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
		setEnvironment(t, strings.Fields(settings)...)
		_, err := otlp.Setup(t.Context(), "name")
		_, untouched := otel.GetTracerProvider().(noop.TracerProvider)
		if err != nil || !untouched || (log.Len() == 0) != (want == "") || !strings.Contains(log.String(), want) {
			t.Errorf("%s: got %v, and logged %q", settings, err, &log)
		}
	}
}
