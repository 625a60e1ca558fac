package bench

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var (
	waitingSagas = flag.Int("waiting", 100_000, "sagas that BenchmarkSagasWaitingOnASlowAgent starts")
	waitingSteps = flag.Int("waiting-steps", 2, "steps in each of them")
	heapProfile  = flag.String("coordinator-heap", "", "file for a profile of the coordinator's heap while the sagas wait")
)

// BenchmarkSagasWaitingOnASlowAgent measures what a backlog costs the coordinator, and the sagas
// of another agent. It makes one measurement, so run it with -benchtime 1x.
func BenchmarkSagasWaitingOnASlowAgent(b *testing.B) {
	server, err := natsserver.Start(natsserver.Config{Dir: b.TempDir(), Listen: "127.0.0.1:0"})
	must(b, err)
	b.Cleanup(server.Stop)
	remote := startCoordinator(b, server.ClientURL(), 0)
	serveAgent(b, server.ClientURL(), "quick", Null(), HandleNothing)
	serveAgent(b, server.ClientURL(), "slow", Null(), func(a *agent.Agent[struct{}]) {
		agent.Handle(a, "nothing", func(_ context.Context, _ struct{}, _ Move) (struct{}, error) {
			<-b.Context().Done()
			return struct{}{}, nil
		}).Compensate(undoNothing)
	})
	client, err := coordinator.NewClient(connect(b, server.ClientURL()), coordinator.ClientConfig{})
	must(b, err)
	b.Cleanup(client.Close)

	quick, slow := protocol.Call("quick", "nothing", struct{}{}), protocol.Call("slow", "nothing", struct{}{})
	others := func() Stats {
		load := Load{Clients: 8, Warmup: time.Second, Duration: 10 * time.Second}
		stats, err := Measure(b.Context(), load, func(ctx context.Context, _ int) error {
			_, err := client.Saga(ctx, "", quick.As("first"), quick.As("second"))
			return err
		})
		must(b, err)
		return stats
	}
	alone := others()
	idle := remote.liveHeap()
	steps := append([]protocol.Step{slow.As("")}, slices.Repeat([]protocol.Step{quick.As("")}, *waitingSteps-1)...)
	startMany(b, client, *waitingSagas, steps...)
	grown := remote.liveHeap() - idle
	crowded := others()

	shards, err := client.Status(b.Context())
	must(b, err)
	if shards[0].Unfinished != *waitingSagas {
		b.Fatalf("%d sagas are waiting, not %d", shards[0].Unfinished, *waitingSagas)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(grown)/float64(*waitingSagas)-float64(len(steps)*len(slow.Args)), "heap-B/saga")
	b.ReportMetric(float64(crowded.P50)/float64(alone.P50), "p50-ratio")
	b.ReportMetric(float64(crowded.P99)/float64(alone.P99), "p99-ratio")
	b.Logf("other sagas alone: %+v; beside the backlog: %+v", alone, crowded)
}

func startMany(b *testing.B, client *coordinator.Client, count int, steps ...protocol.Step) {
	inParallel(b, count, func(_, number int) error {
		_, err := client.Start(b.Context(), protocol.Transaction{ID: fmt.Sprint("waiting-", number), Steps: steps})
		return err
	})
}

// inParallel shares the numbers from 1 to count among many callers.
func inParallel(b *testing.B, count int, call func(caller, number int) error) {
	const callers = 256
	var next atomic.Int64
	var group sync.WaitGroup
	for caller := range callers {
		group.Go(func() {
			for number := int(next.Add(1)); number <= count; number = int(next.Add(1)) {
				if err := call(caller, number); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
}

func serveAgent[Tx any](b *testing.B, url, name string, served resource.Resource[Tx], setup func(*agent.Agent[Tx])) {
	a := agent.New(connect(b, url), name, served, agent.Config{Logger: slog.New(slog.DiscardHandler), DrainTimeout: time.Millisecond})
	setup(a)
	stopped := make(chan error)
	go func() { stopped <- a.Run(b.Context()) }()
	b.Cleanup(func() { must(b, <-stopped) })
	ctx, cancel := context.WithTimeout(b.Context(), setUpTimeout)
	defer cancel()
	must(b, proctest.Until(ctx, a.Ready))
}

func connect(b *testing.B, url string) *nats.Conn {
	conn, err := nats.Connect(url, nats.MaxReconnects(-1))
	must(b, err)
	b.Cleanup(conn.Close)
	return conn
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
