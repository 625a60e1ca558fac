package sim_test

import (
	"bytes"
	"flag"
	"maps"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/sim"
)

var (
	first = flag.Uint64("first", 1, "the first seed")
	seeds = flag.Uint64("seeds", 3000, "how many seeds to run")
	seed  = flag.Uint64("seed", 0, "run only this seed, and print all that happens")
)

func TestNoFaultSplitsAnOutcome(t *testing.T) {
	if *seed != 0 {
		if err := sim.Run(*seed, sim.Marks{}, os.Stdout); err != nil {
			t.Fatal(err)
		}
		return
	}
	var next, failures atomic.Uint64
	var running sync.WaitGroup
	reached := make([]sim.Marks, runtime.GOMAXPROCS(0))
	for i := range reached {
		reached[i] = sim.Marks{}
		running.Go(func() {
			for n := next.Add(1) - 1; n < *seeds && failures.Load() < 3; n = next.Add(1) - 1 {
				if err := sim.Run(*first+n, reached[i], nil); err != nil {
					failures.Add(1)
					t.Errorf("%v\nreplay it with: go test ./internal/testkit/sim -run NoFault -seed %d", err, *first+n)
				}
			}
		})
	}
	running.Wait()
	marks := sim.Marks{}
	for _, part := range reached {
		for name, count := range part {
			marks[name] += count
		}
	}
	for _, name := range slices.Sorted(maps.Keys(marks)) {
		t.Logf("%9d %s", marks[name], name)
	}
	// A simulation that never reaches the hard cases proves nothing.
	for _, name := range []string{
		"two owners at once", "an owner that is fenced", "an append that is stored and not acknowledged",
		"a replay from a checkpoint", "a database call whose result is unknown", "work from below the watermark",
		"a subordinate that is prepared", "a job that is replaced", "damage that was reported", "event new_attempt",
		"event takeover", "event last_agent", "event stuck", "a failover that loses what showed",
		"one-phase work that comes back prepared", "a call that an old replica declines", "work that may have been forgotten",
		"a restore that is noticed", "a restored step that waits for an operator", "a compensation that is done by hand",
		"an append that finds no room", "a store that is too full for new work", "a watermark with exceptions",
		"a marker that is swept while a saga waits", "a saga that is terminated", "a step that is marked with retry",
		"a step that is marked with not_done", "a step that has shared a transaction", "a signal that is taken",
		"a turn of a child saga", "a refusal that a function handles", "a restored function that waits for an operator",
		"told committed", "told rolled_back", "told completed", "told compensated",
	} {
		if marks[name] == 0 && !t.Failed() {
			t.Errorf("no run reached %q", name)
		}
	}
}

func TestSeedRepeatsItsRun(t *testing.T) {
	for seed := range uint64(50) {
		var traces [2]bytes.Buffer
		for i := range traces {
			if err := sim.Run(seed, sim.Marks{}, &traces[i]); err != nil {
				t.Fatal(err)
			}
		}
		if traces[0].Len() == 0 || !bytes.Equal(traces[0].Bytes(), traces[1].Bytes()) {
			t.Fatalf("two runs of seed %d differ", seed)
		}
	}
}
