// Command bench compares Syncpoint with plain durable publishes, with DBOS, and with a bare loop of
// prepared transactions. It runs the two sides of each pair in turn, several times, and prints their
// medians and the ratio. Every server syncs each write to disk.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
)

var (
	rounds   = flag.Int("rounds", 5, "how often each side is measured")
	duration = flag.Duration("duration", 3*time.Second, "the length of one measurement")
	only     = flag.String("only", "", "run only the cases whose names have this text")
	bankName = flag.String("agent", "", "serve as this agent, for a case that has started this process")
	bankDSN  = flag.String("dsn", "", "that agent's database")
	address  = flag.String("http", "", "the address of that agent's probe")
	soakFor  = flag.Duration("soak", 10*time.Minute, "the length of the case soak, which runs only if it is named")

	logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if *bankName != "" {
		return serveBank(ctx, *bankName, *bankDSN, *address)
	}
	fmt.Printf("%s/%s, %d cores, %s; medians of %d rounds of %s\n\n",
		runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), *rounds, *duration)
	if *only == "soak" {
		return soak().run(ctx)
	}
	for _, c := range append(realWork(), comparisons()...) {
		if !strings.Contains(c.name, *only) {
			continue
		}
		if err := c.run(ctx); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	if strings.Contains(waitersCase, *only) {
		var undo cleanUp
		defer undo.run()
		return countGoroutines(ctx, undo.add)
	}
	return nil
}

// cleanUp holds functions that run in reverse order.
type cleanUp []func()

func (c *cleanUp) add(step func()) { *c = append(*c, step) }

func (c *cleanUp) run() {
	for _, step := range slices.Backward(*c) {
		step()
	}
}

// comparison is two things to measure in turn.
type comparison struct {
	name, against string
	// start sets up both sides. The functions that it passes to later run when the comparison ends.
	start   func(ctx context.Context, later func(func())) ([2]side, error)
	targets []target
}

// side is an operation under a load.
type side struct {
	bench.Load
	operation bench.Operation
	// around, if it is set, starts other work that goes on during each measurement.
	around func(context.Context) (stop func() error)
}

func at(clients int, operation bench.Operation) side {
	return side{Load: load(clients), operation: operation}
}

func (s side) measure(ctx context.Context) (stats bench.Stats, err error) {
	if s.around != nil {
		stop := s.around(ctx)
		defer func() { err = errors.Join(err, stop()) }()
	}
	return bench.Measure(ctx, s.Load, s.operation)
}

// pair sets up two operations for the same number of clients.
type pair func(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error)

func alike(name, against string, clients int, start pair, targets ...target) comparison {
	return comparison{name, against, func(ctx context.Context, later func(func())) ([2]side, error) {
		ours, theirs, err := start(ctx, clients, later)
		sides := [2]side{at(clients, ours), at(clients, theirs)}
		if name == longFunctionCase {
			// Only calls that end within a measurement count.
			sides[0].Duration *= 5
		}
		return sides, err
	}, targets}
}

// target bounds a ratio from above or from below. Without a bound, the ratio is only shown.
type target struct {
	what            string
	ratio           func(ours, theirs bench.Stats) float64
	atLeast, atMost float64
}

func load(clients int) bench.Load {
	return bench.Load{Clients: clients, Duration: *duration, Warmup: *duration / 6}
}

func (c comparison) run(ctx context.Context) error {
	var undo cleanUp
	defer undo.run()
	sides, err := c.start(ctx, undo.add)
	if err != nil {
		return err
	}
	var measured [2][]bench.Stats
	for round := range *rounds {
		// Taking turns to go first evens out what one side leaves behind for the other.
		for turn := range 2 {
			side := (round + turn) % 2
			stats, err := sides[side].measure(ctx)
			if err != nil {
				return err
			}
			measured[side] = append(measured[side], stats)
		}
	}
	c.print(measured)
	return nil
}

func median(count int, value func(i int) float64) (middle, lowest, highest float64) {
	values := make([]float64, count)
	for i := range values {
		values[i] = value(i)
	}
	slices.Sort(values)
	return (values[count/2] + values[(count-1)/2]) / 2, values[0], values[count-1]
}

func (c comparison) print(measured [2][]bench.Stats) {
	fmt.Println(c.name)
	for side, name := range []string{"Syncpoint", c.against} {
		stats := measured[side]
		rate, _, _ := median(len(stats), func(i int) float64 { return stats[i].PerSecond })
		p50, _, _ := median(len(stats), func(i int) float64 { return stats[i].P50.Seconds() * 1000 })
		p99, _, _ := median(len(stats), func(i int) float64 { return stats[i].P99.Seconds() * 1000 })
		fmt.Printf("  %-24s %7.0f a second   p50 %7.2f ms   p99 %7.2f ms\n", name, rate, p50, p99)
	}
	for _, t := range c.targets {
		ratio, lowest, highest := median(*rounds, func(i int) float64 { return t.ratio(measured[0][i], measured[1][i]) })
		fmt.Printf("  %-24s %7.2f (%.2f to %.2f)", t.what, ratio, lowest, highest)
		if t.atLeast == 0 && t.atMost == 0 {
			fmt.Println()
			continue
		}
		bound, verdict := fmt.Sprint("at least ", t.atLeast), "met"
		if t.atMost > 0 {
			bound = fmt.Sprint("at most ", t.atMost)
		}
		if ratio < t.atLeast || (t.atMost > 0 && ratio > t.atMost) {
			verdict = "MISSED"
		}
		fmt.Printf(", %s: %s\n", bound, verdict)
	}
	fmt.Println()
}
