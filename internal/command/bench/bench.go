// Package bench measures transactions against plain durable publishes on the same server, which
// makes figures from different machines comparable. [Measure] and [Deploy] also serve
// benchmarks of other systems under the same load.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"runtime/pprof"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// The values of Config.Mode.
const (
	// ModeTwoPhase measures two-phase commits, with a branch at each agent.
	ModeTwoPhase = "2pc"
	// ModeSaga measures sagas, with a step at each agent, one after another.
	ModeSaga = "saga"
)

// Config describes a run.
type Config struct {
	Load
	Mode   string
	Agents int
	// URLs names an existing NATS, with Replicas copies of each stream. If it is empty, one
	// that syncs every write is embedded.
	URLs     string
	Replicas int
	// Access is the login to that NATS.
	Access process.Access
	// CPUProfile gets a profile of the transactions, without the baseline. It may be nil.
	CPUProfile io.Writer
	Logger     *slog.Logger
	// TracerProvider is the global one if nil.
	TracerProvider trace.TracerProvider
}

func (c Config) validate() error {
	switch {
	case c.Mode != ModeTwoPhase && c.Mode != ModeSaga:
		return fmt.Errorf("the mode is %q: use %s or %s", c.Mode, ModeTwoPhase, ModeSaga)
	case c.Agents < 1 || c.Agents > protocol.MaxAgents:
		return fmt.Errorf("agents is %d: it must be between 1 and %d", c.Agents, protocol.MaxAgents)
	case c.Replicas < 0 || c.Replicas > 1 && c.URLs == "":
		return fmt.Errorf("replicas is %d: it must be 1, or more on a cluster that --nats names", c.Replicas)
	}
	return c.Validate()
}

// Report has the figures of a run.
type Report struct {
	Mode     string  `json:"mode"`
	Clients  int     `json:"clients"`
	Agents   int     `json:"agents"`
	Duration float64 `json:"duration_s"`
	// Fsync is "always", or "unknown" on an existing NATS.
	Fsync          string  `json:"fsync"`
	Transactions   int     `json:"transactions"`
	PerSecond      float64 `json:"tx_per_s"`
	P50            float64 `json:"p50_ms"`
	P99            float64 `json:"p99_ms"`
	PlainPerSecond float64 `json:"plain_publish_per_s"`
	PlainP50       float64 `json:"plain_publish_p50_ms"`
	// Ratio is transactions per plain publish.
	Ratio float64 `json:"ratio"`
}

// Run measures plain publishes and then transactions, each under the same load.
func Run(ctx context.Context, config Config) (report Report, err error) {
	d, err := Deploy(ctx, config)
	if err != nil {
		return report, err
	}
	defer func() { err = process.WithStatus(process.ExitUnknown, errors.Join(err, d.Close())) }()
	// The baseline goes first, so that no upkeep after the transactions slows it.
	plain, err := Measure(ctx, config.Load, d.PlainPublish)
	if err != nil {
		return report, fmt.Errorf("measure plain publishes: %w", err)
	}
	if config.CPUProfile != nil {
		if err := pprof.StartCPUProfile(config.CPUProfile); err != nil {
			return report, err
		}
		defer pprof.StopCPUProfile()
	}
	operation := d.TwoPhase
	if config.Mode == ModeSaga {
		operation = d.Saga
	}
	transactions, err := Measure(ctx, config.Load, operation)
	if err != nil {
		return report, fmt.Errorf("measure transactions: %w", err)
	}
	return newReport(config, transactions, plain), nil
}

func newReport(config Config, transactions, plain Stats) Report {
	rounded := func(value, parts float64) float64 { return math.Round(value*parts) / parts }
	millis := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
	report := Report{
		Mode: config.Mode, Clients: config.Clients, Agents: config.Agents, Duration: config.Duration.Seconds(), Fsync: "always",
		Transactions: transactions.Count, PerSecond: rounded(transactions.PerSecond, 10),
		P50: millis(transactions.P50), P99: millis(transactions.P99),
		PlainPerSecond: rounded(plain.PerSecond, 10), PlainP50: millis(plain.P50),
		Ratio: rounded(transactions.PerSecond/plain.PerSecond, 1000),
	}
	if config.URLs != "" {
		report.Fsync = "unknown"
	}
	return report
}

// Print writes a figure on each line, under the name that it has in JSON.
func (r Report) Print(p *render.Printer) {
	for _, figure := range []struct {
		name  string
		value any
	}{
		{"mode", r.Mode}, {"clients", r.Clients}, {"agents", r.Agents}, {"duration_s", r.Duration}, {"fsync", r.Fsync},
		{"transactions", r.Transactions}, {"tx_per_s", r.PerSecond}, {"p50_ms", r.P50}, {"p99_ms", r.P99},
		{"plain_publish_per_s", r.PlainPerSecond}, {"plain_publish_p50_ms", r.PlainP50}, {"ratio", r.Ratio},
	} {
		p.Linef("%-21s %v", figure.name, figure.value)
	}
}
