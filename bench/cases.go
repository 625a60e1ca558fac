package main

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"os"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
)

func rate(atLeast float64) target {
	return target{what: "ratio of rates", atLeast: atLeast, ratio: func(ours, theirs bench.Stats) float64 { return ours.PerSecond / theirs.PerSecond }}
}

func comparisons() []comparison {
	const plain = "plain publish"
	return []comparison{
		{"two-phase, 1 client", plain, 1, againstPublish, []target{{
			what: "ratio of medians", atMost: 10, ratio: func(ours, theirs bench.Stats) float64 { return ours.P50.Seconds() / theirs.P50.Seconds() },
		}}},
		{"two-phase, 64 clients", plain, 64, againstPublish, []target{rate(1), {
			what: "p99 over the median", atMost: 3, ratio: func(ours, _ bench.Stats) float64 { return ours.P99.Seconds() / ours.P50.Seconds() },
		}}},
		{"two-phase, 512 clients", plain, 512, againstPublish, []target{rate(3)}},
		{"three replicas, 512 clients", plain, 512, againstReplicatedPublish, []target{rate(0.15)}},
		{"two-step saga, 64 clients", "DBOS on PostgreSQL", 64, againstDBOS, []target{rate(5)}},
		{"two-step function, 64 clients", "DBOS on PostgreSQL", 64, functionAgainstDBOS, []target{rate(3)}},
		{longFunctionCase, "of 100 steps", 1, longAgainstShortFunction, []target{{
			what: "ratio of medians", atMost: 15, ratio: func(ours, theirs bench.Stats) float64 { return ours.P50.Seconds() / theirs.P50.Seconds() },
		}}},
		{"transfer between two PostgreSQL databases, 32 clients", "bare loop", 32, againstBareLoop, []target{rate(0.5)}},
		{"the same transfer with no coordinator and no NATS, 32 clients", "bare loop", 32, markersAgainstBareLoop, []target{rate(0)}},
		{"tracing at 1% sampling, 64 clients", "without tracing", 64, againstNoTracing, []target{rate(0.95)}},
		{"20 agents in one transaction, 64 clients", "with 2 agents", 64, againstTwoAgents, []target{{
			what: "ratio of costs", atMost: 10, ratio: func(ours, theirs bench.Stats) float64 { return theirs.PerSecond / ours.PerSecond },
		}}},
	}
}

func deploy(ctx context.Context, clients int, later func(func()), adjust func(*bench.Config)) (*bench.Deployment, error) {
	config := bench.Config{Load: load(clients), Mode: bench.ModeTwoPhase, Agents: 2, Logger: logger}
	if adjust != nil {
		adjust(&config)
	}
	d, err := bench.Deploy(ctx, config)
	if err == nil {
		later(func() { _ = d.Close() })
	}
	return d, err
}

func tempDir(later func(func())) (string, error) {
	dir, err := os.MkdirTemp("", "syncpoint-bench-")
	if err == nil {
		later(func() { _ = os.RemoveAll(dir) })
	}
	return dir, err
}

func againstPublish(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	d, err := deploy(ctx, clients, later, nil)
	return d.TwoPhase, d.PlainPublish, err
}

func againstReplicatedPublish(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	dir, err := tempDir(later)
	if err != nil {
		return nil, nil, err
	}
	cluster, err := natsserver.StartCluster(ctx, dir, 3)
	if err != nil {
		return nil, nil, err
	}
	later(cluster.Stop)
	d, err := deploy(ctx, clients, later, func(c *bench.Config) { c.URLs, c.Replicas = cluster.URLs(), 3 })
	return d.TwoPhase, d.PlainPublish, err
}

// againstNoTracing exports the sampled spans over OTLP, to a receiver that drops them.
func againstNoTracing(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	later(receiver.Close)
	exporter, err := otlptracehttp.New(ctx, otlptracehttp.WithEndpointURL(receiver.URL))
	if err != nil {
		return nil, nil, err
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(0.01))))
	later(func() { _ = provider.Shutdown(ctx) })
	return againstDefault(ctx, clients, later, func(c *bench.Config) { c.TracerProvider = provider })
}

func againstTwoAgents(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	return againstDefault(ctx, clients, later, func(c *bench.Config) { c.Agents = 20 })
}

func againstDefault(ctx context.Context, clients int, later func(func()), adjust func(*bench.Config)) (ours, theirs bench.Operation, err error) {
	adjusted, err := deploy(ctx, clients, later, adjust)
	if err != nil {
		return nil, nil, err
	}
	usual, err := deploy(ctx, clients, later, nil)
	return adjusted.TwoPhase, usual.TwoPhase, err
}
