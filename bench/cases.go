package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
)

func rate(atLeast float64) target {
	ratio := func(ours, theirs bench.Stats) float64 { return ours.PerSecond / theirs.PerSecond }
	return target{what: "ratio of rates", atLeast: atLeast, ratio: ratio}
}

func medians(atMost float64) target {
	ratio := func(ours, theirs bench.Stats) float64 { return ours.P50.Seconds() / theirs.P50.Seconds() }
	return target{what: "ratio of medians", atMost: atMost, ratio: ratio}
}

// comparisons have branches and steps that do nothing, in one process.
func comparisons() []comparison {
	const plain, dbos = "plain publish", "DBOS on PostgreSQL"
	return []comparison{
		alike("empty: two-phase, 1 client", plain, 1, againstPublish, medians(10)),
		alike("empty: two-step saga, 1 client", plain, 1, sagaAgainstPublish, medians(8)),
		alike("empty: two-phase, 64 clients", plain, 64, againstPublish, rate(1), target{
			what: "p99 over the median", atMost: 3,
			ratio: func(ours, _ bench.Stats) float64 { return ours.P99.Seconds() / ours.P50.Seconds() },
		}),
		alike("empty: two-phase, 512 clients", plain, 512, againstPublish, rate(3)),
		alike("empty: three replicas, 512 clients", plain, 512, againstReplicatedPublish, rate(0.15)),
		alike("empty: two-step saga, 64 clients", dbos, 64, againstDBOS, rate(5)),
		alike("empty: two-step function, 64 clients", dbos, 64, functionAgainstDBOS, rate(3)),
		alike(longFunctionCase, "of 100 steps", 1, longAgainstShortFunction, medians(15)),
		alike("empty: tracing at 1% sampling, 64 clients", "without tracing", 64, againstNoTracing, rate(0.95)),
		alike("empty: 20 agents in one transaction, 64 clients", "with 2 agents", 64, againstTwoAgents, target{
			what: "ratio of costs", atMost: 10, ratio: func(ours, theirs bench.Stats) float64 { return theirs.PerSecond / ours.PerSecond },
		}),
	}
}

// buildCommands builds coord and agent into the folder, as they are shipped.
func buildCommands(ctx context.Context, dir string) error {
	build := exec.CommandContext(ctx, "go", "-C", "..", "build", "-o", dir, "./cmd/...") //nolint:gosec // Our own path.
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build the commands: %w: %s", err, output)
	}
	return nil
}

func sagaAgainstPublish(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	d, err := deploy(ctx, clients, later, nil)
	return d.Saga, d.PlainPublish, err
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
	sampler := sdktrace.ParentBased(sdktrace.TraceIDRatioBased(0.01))
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithSampler(sampler))
	later(func() { _ = provider.Shutdown(ctx) })
	return againstDefault(ctx, clients, later, func(c *bench.Config) { c.TracerProvider = provider })
}

func againstTwoAgents(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	return againstDefault(ctx, clients, later, func(c *bench.Config) { c.Agents = 20 })
}

func againstDefault(
	ctx context.Context, clients int, later func(func()), adjust func(*bench.Config),
) (ours, theirs bench.Operation, err error) {
	adjusted, err := deploy(ctx, clients, later, adjust)
	if err != nil {
		return nil, nil, err
	}
	usual, err := deploy(ctx, clients, later, nil)
	return adjusted.TwoPhase, usual.TwoPhase, err
}
