package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// soak keeps `coord serve` at full load, and then compares it with a new one. A shared machine's own
// speed drifts from minute to minute, and that comparison tells its drift from wear.
func soak() comparison {
	return alike("after the soak, 512 clients", "a new deployment", 512, againstNew, rate(0))
}

func againstNew(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	const periods = 10
	dir, err := tempDir(later)
	if err != nil {
		return nil, nil, err
	}
	coord := filepath.Join(dir, "coord")
	if err := buildCommands(ctx, dir); err != nil {
		return nil, nil, err
	}
	worn, address, err := deployApart(ctx, coord, clients, later)
	if err != nil {
		return nil, nil, err
	}
	fmt.Printf("%8s %10s %8s %8s %12s %14s %14s\n", "time", "a second", "p50 ms", "p99 ms", "heap goal MB", "from the OS MB", "resident MB")
	for period := 1; period <= periods; period++ {
		stats, err := bench.Measure(ctx, bench.Load{Clients: clients, Duration: *soakFor / periods}, worn.TwoPhase)
		if err != nil {
			return nil, nil, err
		}
		megabytes, err := scrape(ctx, address)
		if err != nil {
			return nil, nil, err
		}
		fmt.Printf("%8s %10.0f %8.1f %8.1f %12.0f %14.0f %14.0f\n", (*soakFor / periods * time.Duration(period)).Round(time.Second),
			stats.PerSecond, stats.P50.Seconds()*1000, stats.P99.Seconds()*1000,
			megabytes("go_memstats_next_gc_bytes"), megabytes("go_memstats_sys_bytes"), megabytes("process_resident_memory_bytes"))
	}
	fmt.Println()
	fresh, _, err := deployApart(ctx, coord, clients, later)
	return worn.TwoPhase, fresh.TwoPhase, err
}

// deployApart runs the coordinator in a process of its own, so that its memory is measured apart from the
// broker's. It also returns the address of the coordinator's metrics.
func deployApart(ctx context.Context, coord string, clients int, later func(func())) (d *bench.Deployment, address string, err error) {
	dir, err := tempDir(later)
	if err != nil {
		return nil, "", err
	}
	if d, err = deploy(ctx, clients, later, nil); err != nil {
		return nil, "", err
	}
	if address, err = proctest.FreeAddress(ctx); err != nil {
		return nil, "", err
	}
	if err := d.Rig().Coordinator.Stop(); err != nil {
		return nil, "", err
	}
	serve := exec.CommandContext(ctx, coord, "serve", //nolint:gosec // Our own build.
		"--nats", d.Rig().URL(), "--namespace", string(d.Namespace()),
		"--data", dir, "--http", address, "--log-level", "error")
	serve.Stderr = os.Stderr
	if err := serve.Start(); err != nil {
		return nil, "", err
	}
	later(func() {
		_ = serve.Process.Kill()
		_ = serve.Wait()
	})
	// The first transaction waits for the coordinator to take the shard.
	return d, address, d.TwoPhase(ctx, 0)
}

func scrape(ctx context.Context, address string) (megabytes func(name string) float64, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	return func(name string) float64 {
		var bytes float64
		if match := regexp.MustCompile(`(?m)^` + name + ` (.*)$`).FindSubmatch(text); match != nil {
			bytes, _ = strconv.ParseFloat(string(match[1]), 64)
		}
		return bytes / 1e6
	}, err
}
