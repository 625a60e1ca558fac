package resourcetest

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func replicaChecks[Tx any]() []check[Tx] {
	return []check[Tx]{
		{"ReplicasOpenAnEmptyStoreAtOnce", nil, replicasOpenAtOnce[Tx]},
		{"OpenWorksAfterAnErrorAndAfterClose", nil, openAgain[Tx]},
		{"OneClaimAtManyReplicasHasOneEffect", nil, oneEffect[Tx]},
		{"MarksAndWorkThatRaceAgreeOnOneMarker", nil, marksAgree[Tx]},
		{"ConcurrentWorkAddsUp", nil, workAddsUp[Tx]},
		{"OwnersSeeNothingOfEachOther", nil, ownersApart[Tx]},
		{"LongestNamesWork", nil, longestNames[Tx]},
	}
}

func replicasOpenAtOnce[Tx any](t *testing.T, store Store[Tx]) {
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	defer cancel()
	var replicas []resource.Resource[Tx]
	for range 6 {
		replicas = append(replicas, store.New(t))
	}
	var group sync.WaitGroup
	for _, replica := range replicas {
		group.Go(func() {
			if _, err := replica.Open(ctx, Owner()); err != nil {
				t.Errorf("Open: %v", err)
			} else if err := replica.Close(); err != nil {
				t.Errorf("Close: %v", err)
			}
		})
	}
	group.Wait()
	Open(t, store, Owner()).MustCommit(Claim(1), committed(), "a")
}

func openAgain[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustCommit(Claim(5), reserved(), "a")
	h.MustSweep(Watermark(3))
	Want(t, "Close", h.Close(), nil)

	dead, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := h.Open(dead, Owner()); err == nil {
		Want(t, "Close", h.Close(), nil)
	}
	h.open()
	h.WantCounter("a", 1)
	h.WantMarker(Key(5), reserved())
	h.wantWatermarks(Watermark(3))
	h.WantRefusal(Claim(2), resource.ErrStale)
}

func oneEffect[Tx any](t *testing.T, store Store[Tx]) {
	const rounds = 10
	replicas := []*Handle[Tx]{Open(t, store, Owner()), Open(t, store, Owner())}
	for n := range rounds {
		claim := Claim(n)
		if n%2 == 1 {
			replicas[0].MustMark(Key(n), reserved())
			claim.From = resource.StateReserved
		}
		ctx := replicas[0].ctx()
		var group sync.WaitGroup
		var wins atomic.Int32
		for i := range 6 {
			group.Go(func() {
				if err := replicas[i%2].work(ctx, claim, "a", i%3 == 0); err == nil {
					wins.Add(1)
				} else if !isAny(err, resource.ErrMarked) {
					t.Errorf("a session that lost gave %v, want ErrMarked", err)
				}
			})
		}
		group.Wait()
		if wins.Load() != 1 {
			t.Fatalf("%d sessions committed under one claim", wins.Load())
		}
	}
	replicas[1].WantCounter("a", rounds)
}

func marksAgree[Tx any](t *testing.T, store Store[Tx]) {
	replicas := []*Handle[Tx]{Open(t, store, Owner()), Open(t, store, Owner())}
	h := replicas[0]
	var done int64
	for n := range 21 {
		ctx := h.ctx()
		var group sync.WaitGroup
		workErr := resource.ErrMarked
		// Marks that queue behind a session which then rolls back can deadlock.
		var blocker resource.Session[Tx]
		if n%3 == 0 {
			blocker = h.Start(Claim(n), "a")
		} else {
			group.Go(func() { workErr = h.work(ctx, Claim(n), "a", n%3 == 1) })
		}
		answers, errs := make([]resource.Marker, 6), make([]error, 6)
		for i := range answers {
			group.Go(func() {
				own := resource.Marker{State: resource.StateRolledBack, Detail: fmt.Append(nil, i)}
				answers[i], errs[i] = replicas[i%2].mark(ctx, Key(n), own)
			})
		}
		if blocker != nil {
			_, _ = h.Read(ctx, Key(n)) // Gives the others time to queue.
			blocker.Rollback(ctx)
		}
		group.Wait()

		Want(t, "the work", workErr, nil, resource.ErrMarked)
		for i, answer := range answers {
			Want(t, "Mark", errs[i], nil)
			h.WantMarker(Key(n), answer)
		}
		if (workErr == nil) != (answers[0].State == resource.StateCommitted) {
			t.Fatalf("the work gave %v, and the marker is %s", workErr, answers[0].State)
		}
		if workErr == nil {
			done++
		}
	}
	h.WantCounter("a", done)
}

func workAddsUp[Tx any](t *testing.T, store Store[Tx]) {
	const workers, each = 6, 15
	replicas := []*Handle[Tx]{Open(t, store, Owner()), Open(t, store, Owner())}
	ctx := replicas[0].ctx()
	var group sync.WaitGroup
	for worker := range workers {
		group.Go(func() {
			for i := range each {
				if err := replicas[worker%2].work(ctx, Claim(i*workers+worker), counterName(i%3), i%2 == 0); err != nil {
					t.Errorf("work under a claim of its own gave %v", err)
				}
			}
		})
	}
	group.Wait()
	for i := range 3 {
		replicas[0].WantCounter(counterName(i), workers*each/3)
	}
}

func ownersApart[Tx any](t *testing.T, store Store[Tx]) {
	// Careless joining, folding of case, or LIKE would confuse some of these.
	owners := []resource.Owner{
		{Namespace: "a", Agent: "b_c"}, {Namespace: "a_b", Agent: "c"}, {Namespace: "a", Agent: "B_c"},
		{Namespace: "a", Agent: "b-c"}, {Namespace: "A", Agent: "b_c"}, {Namespace: "ab", Agent: "_c"},
	}
	var handles []*Handle[Tx]
	for _, owner := range owners {
		h := Open(t, store, owner)
		handles = append(handles, h)
		wantNothing(t, h.MustRecover())
		h.WantNoMarker(Key(20))
		h.WantFinish(Key(30), false, resource.ErrNotPrepared)

		h.MustCommit(Claim(1), committed())
		h.MustMark(Key(20), reserved())
		h.MustMark(Key(21), committed())
		h.MustSweep(Watermark(10))
		if h.Traits.CanPrepare {
			h.MustPrepare(claimOf(Key(30), owner.Agent), committed())
		}
	}
	for i, h := range handles {
		h.WantMarker(Key(21), committed())
		h.wantWatermarks(Watermark(10))
		if h.Traits.CanPrepare {
			h.WantPrepared(claimOf(Key(30), owners[i].Agent))
			h.WantFinish(Key(30), true, nil)
		}
		h.MustSweep(Watermark(40))
	}
}

func longName(last rune) string {
	return strings.Repeat("N", protocol.MaxNameBytes-1) + string(last)
}

func mostPeers() []string {
	peers := make([]string, protocol.MaxAgents-1)
	for i := range peers {
		peers[i] = fmt.Sprintf("%0*d", protocol.MaxNameBytes, i)
	}
	return peers
}

// longestNames uses names that differ only in their last character.
func longestNames[Tx any](t *testing.T, store Store[Tx]) {
	for _, agent := range []string{longName('a'), longName('b')} {
		h := Open(t, store, resource.Owner{Namespace: longName('n'), Agent: agent})
		for _, last := range []string{"y", "z"} {
			key := Key(1)
			key.Shard, key.Branch = 255, "0123456789.abcdefgh"+last
			claim := claimOf(key, mostPeers()...)
			if h.Traits.CanPrepare {
				h.MustPrepare(claim, reserved())
				h.Reopen()
				h.WantPrepared(claim)
				h.WantFinish(key, true, nil)
			} else {
				h.MustCommit(claim, reserved())
			}
			h.WantMarker(key, reserved())
		}
		if open := h.MustRecover().Open; len(open) != 2 {
			t.Fatalf("Recover lists the open markers %v, want two", open)
		}
	}
}
