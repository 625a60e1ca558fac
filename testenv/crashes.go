package testenv

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
)

// EachCrash runs a scenario once to see which points its coordinator and agents reach, and then once for each time
// that one of them did, in a subtest with a new Env. There that participant crashes at that point, and starts again.
// The scenario sets up its agents and data, does its work, and ends by checking its own invariant.
//
//	testenv.EachCrash(t, func(t *testing.T, env *testenv.Env) {
//		bank := openBank(t, env)
//		transfer(t, env, 30)
//		if total := bank.Total(); total != 100 { ... }
//	})
//
// Work can share a journal append in one run and not in the next. A subtest that does not come to its point says so in its log.
func EachCrash(t *testing.T, scenario func(t *testing.T, env *Env)) {
	t.Helper()
	var points []string
	if !t.Run("without a crash", func(t *testing.T) { points = crashAt(t, "", scenario) }) {
		return
	}
	if len(points) == 0 && !t.Failed() {
		t.Log("testenv: the scenario has reached no point to crash at")
	}
	for _, point := range points {
		t.Run(point, func(t *testing.T) {
			if !slices.Contains(crashAt(t, point, scenario), point) {
				t.Log("testenv: this run has not come to the point")
			}
		})
	}
}

// crashAt gives the points that the scenario reached, sorted.
func crashAt(t *testing.T, target string, scenario func(*testing.T, *Env)) []string {
	t.Helper()
	// Each run waits for a takeover or a repeat, so these are short.
	env := NewWith(t, coordinator.Config{LinkTimeout: 200 * time.Millisecond, Lease: 200 * time.Millisecond})
	var mu sync.Mutex
	var restarting sync.WaitGroup
	var reached []string
	counts, over := map[string]int{}, false
	env.rig.Watch(func(p *rig.Participant, point fault.Point) bool {
		mu.Lock()
		defer mu.Unlock()
		where := fmt.Sprintf("%s at %s", p, point)
		counts[where]++
		name := fmt.Sprintf("%s, time %d", where, counts[where])
		if over {
			return false
		}
		if reached = append(reached, name); name == target {
			restarting.Go(func() {
				env.check(p.AwaitStop())
				env.check(p.Start())
			})
		}
		return name == target
	})
	end := func() []string {
		mu.Lock()
		over = true
		mu.Unlock()
		restarting.Wait()
		return slices.Sorted(slices.Values(reached))
	}
	defer end()
	scenario(t, env)
	return end()
}
