package bench_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/coord/archive"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest" //nolint:revive // It reads as the end-to-end suites do.
	"github.com/syncpoint-go/syncpoint/protocol"
)

// labelsOf gives a customer who has about ten transactions, and a region that has a tenth of them all.
func labelsOf(number int64) protocol.Labels {
	customer := number/10_000*1000 + rand.Int64N(1000)
	return protocol.LabelsOf(map[string]string{"customer": fmt.Sprint("c-", customer), "region": fmt.Sprint(number % 10)})
}

// BenchmarkSearch compares the first page of searches at 1,000,000 transactions in retention with that at 100,000. It also
// gives the time that the index takes for the terms of a transaction, as a share of what all cores spend on one.
func BenchmarkSearch(b *testing.B) {
	const clients, small, large = 512, 100_000, 1_000_000
	d, err := bench.Deploy(b.Context(), bench.Config{
		Load:   bench.Load{Clients: clients, Duration: time.Second},
		Mode:   bench.ModeTwoPhase,
		Agents: 2,
		Logger: slog.New(slog.DiscardHandler),
	})
	Succeeds(b, err)
	defer func() { Succeeds(b, d.Close()) }()
	calls := []protocol.Branch{protocol.Call("agent-1", "nothing", struct{}{}), protocol.Call("agent-2", "nothing", struct{}{})}
	fill := func(from, to int64) time.Duration {
		var next atomic.Int64
		var running sync.WaitGroup
		next.Store(from)
		began := time.Now()
		for client := range clients {
			running.Go(func() {
				for n := next.Add(1); n <= to; n = next.Add(1) {
					tx := protocol.Transaction{
						ID:       fmt.Sprintf("order-%07d", n),
						Branches: calls,
						Options:  protocol.Options{Labels: labelsOf(n)},
					}
					if _, err := d.Client(client).Submit(b.Context(), tx); err != nil {
						b.Error(err)
						return
					}
				}
			})
		}
		running.Wait()
		return time.Since(began) / time.Duration(to-from)
	}
	fill(0, small/2)
	early := time.Now()
	fill(small/2, small)
	searches := map[string]protocol.Filter{
		"rare-label":   {Labels: protocol.LabelsOf(map[string]string{"customer": "c-42"})},
		"common-label": {Labels: protocol.LabelsOf(map[string]string{"region": "3"})},
		"rare-prefix":  {IDPrefix: "order-00012"}, "old-prefix": {IDPrefix: "order-000"},
		"prefix-of-all": {IDPrefix: "order-"}, "time": {Until: early},
	}
	firstPages := func() map[string]time.Duration {
		medians := map[string]time.Duration{}
		for name, filter := range searches {
			times := make([]time.Duration, 101)
			for i := range times {
				began := time.Now()
				page, err := d.Client(0).List(b.Context(), filter)
				times[i] = time.Since(began)
				if err != nil || len(page.Results) == 0 {
					b.Fatalf("%s finds nothing: %v", name, err)
				}
			}
			slices.Sort(times)
			medians[name] = times[len(times)/2]
		}
		return medians
	}
	before := firstPages()
	each := fill(small, large)
	for name, after := range firstPages() {
		b.Logf("%s: %s, then %s", name, before[name], after)
		b.ReportMetric(after.Seconds()/before[name].Seconds(), name+"-large/small")
	}
	terms := indexing(b, large, true) - indexing(b, large, false)
	b.Logf("a transaction takes %s, and its terms %s of one core", each, terms)
	b.ReportMetric(100*terms.Seconds()/each.Seconds()/float64(runtime.NumCPU()), "%-of-the-rate")
}

// indexing gives the time for one transaction, in an index that is written as often as under that load.
func indexing(b *testing.B, count int64, withTerms bool) (spent time.Duration) {
	const perWrite = 10_000
	index, err := archive.Open(b.TempDir(), time.Hour)
	Succeeds(b, err)
	defer func() { Succeeds(b, index.Close()) }()
	for first := int64(0); first < count; first += perWrite {
		entries := make([]*format.Entry, perWrite)
		for i := range entries {
			n := first + int64(i)
			r := protocol.Result{
				ID:       fmt.Sprintf("order-%07d", n),
				Attempt:  uuid.Must(uuid.NewV7()).String(),
				Outcome:  protocol.Committed,
				Finished: true,
			}
			if withTerms {
				r.State, r.Labels = protocol.StateCommitted, labelsOf(n)
				r.Branches = []protocol.BranchResult{{Agent: "agent-1", Op: "nothing"}, {Agent: "agent-2", Op: "nothing"}}
			}
			entries[i] = &format.Entry{Finished: &format.Finished{Result: r}}
		}
		began := time.Now()
		index.Add(entries, protocol.Sighting{Position: protocol.Position{Sequence: uint64(first + 1)}}, began)
		Succeeds(b, index.Flush())
		spent += time.Since(began)
	}
	return spent / time.Duration(count)
}
