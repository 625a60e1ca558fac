package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"runtime/pprof"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
)

// remoteVariable makes the test binary a coordinator, whose heap then has nothing of NATS's
// caches, the agents or the clients in it.
const remoteVariable = "SYNCPOINT_BENCH_COORDINATOR"

func TestMain(m *testing.M) {
	url := os.Getenv(remoteVariable)
	if url == "" {
		m.Run()
	} else if err := runCoordinator(url, os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

// runCoordinator answers each line of standard input with its live heap, and ends with that input.
func runCoordinator(url, dir, profile, retention string) error {
	kept, err := time.ParseDuration(retention)
	if err != nil {
		return err
	}
	conn, err := nats.Connect(url, nats.MaxReconnects(-1))
	if err != nil {
		return err
	}
	defer conn.Close()
	slog.SetLogLoggerLevel(slog.LevelWarn)
	service, err := coordinator.NewService(conn, coordinator.Config{DataDir: dir, Retention: kept, SyncAlways: true})
	if err != nil {
		return err
	}
	go func() { log.Fatal(service.Run(context.Background())) }()
	for requests := bufio.NewScanner(os.Stdin); requests.Scan(); {
		// The second collection empties the pools.
		runtime.GC()
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		if err := writeHeapProfile(profile); err != nil {
			return err
		}
		fmt.Println(stats.HeapAlloc + stats.StackInuse)
	}
	return nil
}

func writeHeapProfile(path string) error {
	if path == "" {
		return nil
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(pprof.WriteHeapProfile(file), file.Close())
}

// remote is a coordinator in a process of its own.
type remote struct {
	b        *testing.B
	requests io.Writer
	answers  io.Reader
}

func startCoordinator(b *testing.B, url string, retention time.Duration) remote {
	self, err := os.Executable()
	must(b, err)
	command := exec.CommandContext(b.Context(), self, b.TempDir(), *heapProfile, retention.String())
	command.Env, command.Stderr = append(os.Environ(), remoteVariable+"="+url), os.Stderr
	requests, err := command.StdinPipe()
	must(b, err)
	answers, err := command.StdoutPipe()
	must(b, err)
	must(b, command.Start())
	b.Cleanup(func() { _ = command.Wait() }) // The end of the context has killed it.
	return remote{b, requests, answers}
}

// liveHeap counts the goroutines' stacks too, so that a goroutine for each saga would show.
func (r remote) liveHeap() (bytes int64) {
	_, err := fmt.Fprintln(r.requests)
	must(r.b, err)
	_, err = fmt.Fscanln(r.answers, &bytes)
	must(r.b, err)
	return bytes
}
