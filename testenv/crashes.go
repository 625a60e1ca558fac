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

// EachCrash tests a scenario against a crash at every point. It first runs the scenario without a crash, and records
// each time that a coordinator or an agent reaches a [Point]. It then runs the scenario again for each of those times,
// in a subtest with a new Env, where the participant crashes at that point and restarts.
// The scenario sets up its agents and data, does its work, and ends by checking its own invariant.
//
//	testenv.EachCrash(t, func(t *testing.T, env *testenv.Env) {
//		bank := openBank(t, env)
//		transfer(t, env, 30)
//		if total := bank.Total(); total != 100 { ... }
//	})
//
// Runs differ a little, because two pieces of work may share a journal append in one run and not in the next.
// A subtest that never reaches its point logs that, and does not fail for it.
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

// crashAt runs the scenario with a crash at the target, if there is one. It returns the points that were reached, sorted.
func crashAt(t *testing.T, target string, scenario func(*testing.T, *Env)) []string {
	t.Helper()
	// Each run waits for a takeover or a repeat, so the link timeout and the lease are short.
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
