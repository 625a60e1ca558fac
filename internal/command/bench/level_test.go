package bench

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

var (
	passing        = flag.Int("passing", 1_000_000, "transactions that BenchmarkCostStaysLevelWhileSagasWait runs")
	levelRetention = flag.Duration("retention", 10*time.Second, "its retention time")
)

// BenchmarkCostStaysLevelWhileSagasWait keeps sagas waiting for a person while transactions pass through the
// same agents, and takes the store, the markers and the coordinator's heap at each tenth of them. Run it with -benchtime 1x.
func BenchmarkCostStaysLevelWhileSagasWait(b *testing.B) {
	const waiting, parts = 10_000, 10
	server, err := natsserver.Start(natsserver.Config{Dir: b.TempDir(), Listen: "127.0.0.1:0"})
	must(b, err)
	b.Cleanup(server.Stop)
	url, ctx := server.ClientURL(), b.Context()
	remote, data := startCoordinator(b, url, *levelRetention), memory.NewStore()
	var tokens sync.Map
	for _, name := range []string{"a", "b"} {
		serveAgent(b, url, name, memory.New(data), func(a *agent.Agent[*memory.Tx]) {
			agent.Handle(a, "add", func(ctx context.Context, tx *memory.Tx, key int) (int64, error) {
				return tx.Add(ctx, fmt.Sprint(name, key), 1)
			})
			agent.Handle(a, "ask", func(ctx context.Context, _ *memory.Tx, _ struct{}) (int, error) {
				token, err := agent.AnswerLater(ctx)
				tokens.Store(token, nil)
				return 0, err
			})
		})
	}
	client, err := coordinator.NewClient(connect(b, url), coordinator.ClientConfig{})
	must(b, err)
	b.Cleanup(client.Close)
	ask, last := protocol.Call("a", "ask", struct{}{}).As("ask"), protocol.Call("b", "add", -1).As("last")
	ask.NoCompensation, last.NoCompensation = true, true
	startMany(b, client, waiting, ask, last)

	js, err := natsjs.New(connect(b, url))
	must(b, err)
	var samples [3][]float64
	began := time.Now()
	for part := range parts {
		inParallel(b, *passing/parts, func(caller, _ int) error {
			_, err := client.Commit(ctx, "", protocol.Call("a", "add", caller), protocol.Call("b", "add", caller))
			return err
		})
		journal, err := js.Stream(ctx, subjects.Default.JournalStream(0))
		must(b, err)
		account, err := js.AccountInfo(ctx)
		must(b, err)
		store, markers, heap := float64(account.Store)/(1<<20), data.Markers(), float64(remote.liveHeap())/(1<<20)
		samples = [3][]float64{append(samples[0], store), append(samples[1], float64(markers)), append(samples[2], heap)}
		_, _ = fmt.Fprintf(b.Output(), "%d transactions, %.1f retention times: "+
			"store %.0f MiB with a journal of %.0f, %d markers, heap %.0f MiB\n", (part+1)**passing/parts,
			float64(time.Since(began))/float64(*levelRetention), store, float64(journal.CachedInfo().State.Bytes)/(1<<20), markers, heap)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(time.Since(began))/float64(*levelRetention), "retention-times")
	for i, name := range []string{"store", "markers", "heap"} {
		// The first two parts fill the retention time.
		b.ReportMetric(slices.Max(samples[i][6:])/slices.Max(samples[i][2:6]), name+"-growth")
	}

	var answers []string
	for token := range tokens.Range {
		answers = append(answers, fmt.Sprint(token))
	}
	inParallel(b, len(answers), func(_, number int) error {
		_, err := client.Complete(ctx, answers[number-1], nil)
		return err
	})
	must(b, proctest.Until(ctx, func() error {
		if shards, err := client.Status(ctx); err != nil || shards[0].Unfinished > 0 {
			return errors.Join(err, errors.New("sagas are unfinished"))
		}
		return nil
	}))
	if done := data.Get("b-1"); done != waiting {
		b.Errorf("%d sagas have run their last step, not %d", done, waiting)
	}
}
