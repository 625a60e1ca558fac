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
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/bench"
	"github.com/syncpoint-go/syncpoint/internal/proctest"
)

// soak keeps `coord serve` at full load, in a process of its own so that its memory is not the broker's.
func soak(ctx context.Context) error {
	const clients, periods = 512, 10
	var undo []func()
	later := func(step func()) { undo = append(undo, step) }
	defer func() {
		for _, step := range slices.Backward(undo) {
			step()
		}
	}()
	dir, err := tempDir(later)
	if err != nil {
		return err
	}
	coord := filepath.Join(dir, "coord")
	if output, err := exec.CommandContext(ctx, "go", "-C", "..", "build", "-o", coord, "./cmd/coord").CombinedOutput(); err != nil { //nolint:gosec // Our own path.
		return fmt.Errorf("build coord: %w: %s", err, output)
	}
	d, err := deploy(ctx, clients, later, nil)
	if err != nil {
		return err
	}
	address, err := proctest.FreeAddress(ctx)
	if err != nil {
		return err
	}
	if err := d.Rig().Coordinator.Stop(); err != nil {
		return err
	}
	serve := exec.CommandContext(ctx, coord, "serve", "--nats", d.Rig().URL(), "--namespace", string(d.Namespace()), //nolint:gosec // Our own build.
		"--data", dir, "--http", address, "--log-level", "error")
	serve.Stderr = os.Stderr
	if err := serve.Start(); err != nil {
		return err
	}
	later(func() {
		_ = serve.Process.Kill()
		_ = serve.Wait()
	})
	fmt.Printf("%8s %10s %8s %8s %12s %14s %14s\n", "time", "a second", "p50 ms", "p99 ms", "heap goal MB", "from the OS MB", "resident MB")
	for period := 1; period <= periods; period++ {
		stats, err := bench.Measure(ctx, bench.Load{Clients: clients, Duration: *soakFor / periods}, d.TwoPhase)
		if err != nil {
			return err
		}
		megabytes, err := scrape(ctx, address)
		if err != nil {
			return err
		}
		fmt.Printf("%8s %10.0f %8.1f %8.1f %12.0f %14.0f %14.0f\n", (*soakFor / periods * time.Duration(period)).Round(time.Second),
			stats.PerSecond, stats.P50.Seconds()*1000, stats.P99.Seconds()*1000,
			megabytes("go_memstats_next_gc_bytes"), megabytes("go_memstats_sys_bytes"), megabytes("process_resident_memory_bytes"))
	}
	return nil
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
