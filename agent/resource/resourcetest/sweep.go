package resourcetest

import (
	"slices"
	"sync"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func sweepChecks[Tx any]() []check[Tx] {
	return []check[Tx]{
		{"SweepDeletesClosedMarkersBelowTheWatermark", nil, sweepDeletes[Tx]},
		{"WatermarkRefusesNewWorkAndMarkers", nil, watermarkRefuses[Tx]},
		{"WatermarkNeverFalls", nil, watermarkNeverFalls[Tx]},
		{"EachJournalHasItsOwnWatermark", nil, watermarkPerJournal[Tx]},
		{"SweepingABarDoesNotLetASlowSessionThrough", nil, sweptBarStillBars[Tx]},
		{"ReplaysThatRaceASweepHaveNoSecondEffect", nil, replaysRaceSweep[Tx]},
		{"SweepLeavesPreparedBranchesAlone", canPrepare, sweepSkipsPrepared[Tx]},
		{"AnAttemptThatIsKeptOutlastsTheWatermark", nil, sweepKeeps[Tx]},
	}
}

func neighbourOf(n int) protocol.BranchKey {
	key := Key(n)
	key.Branch = "0.forced"
	return key
}

// sweepKeeps checks the resources that support exceptions to the watermark. For any other resource, the watermark
// stops at the oldest unfinished attempt.
func sweepKeeps[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	keeper, keeps := h.Resource.(capability.Keeper)
	if !keeps {
		return
	}
	branch := func(n int) protocol.BranchKey {
		key := Key(n)
		key.Branch = "s1"
		return key
	}
	sweep := func(from string, keep ...string) {
		Want(t, "SweepExcept", keeper.SweepExcept(h.ctx(), Watermark(10), from, keep), nil)
	}
	for n := 1; n <= 3; n++ {
		h.MustCommit(Claim(n), committed())
	}
	sweep("", Key(1).Attempt, Key(3).Attempt)
	h.WantNoMarker(Key(2))
	h.WantRefusal(Claim(2), resource.ErrStale)
	h.WantRefusal(Claim(1), resource.ErrMarked)
	h.MustCommit(claimOf(branch(1)), committed(), "a")
	h.MustMark(branch(3), rolledBack())
	sweep(Key(2).Attempt)
	h.WantMarker(branch(1), committed())
	h.WantNoMarker(Key(3))
	// A late copy of the first sweep does not make it an exception again.
	sweep("", Key(1).Attempt, Key(3).Attempt)
	h.WantRefusal(claimOf(branch(3)), resource.ErrStale)
	h.MustSweep(Watermark(10))
	h.WantRefusal(claimOf(branch(1)), resource.ErrStale)
	h.WantCounter("a", 1)
}

func sweepDeletes[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	for n, state := range allStates() {
		h.MustMark(Key(n), Marker(state))
		h.MustMark(Key(10+n), Marker(state))
	}
	h.MustSweep(Watermark(10))
	for n, state := range allStates() {
		if isOpen(state) {
			h.WantMarker(Key(n), Marker(state))
		} else {
			h.WantNoMarker(Key(n))
		}
		h.WantMarker(Key(10+n), Marker(state))
	}
}

func watermarkRefuses[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustMark(Key(1), reserved())
	h.MustSweep(Watermark(10))

	h.WantRefusal(Claim(9), resource.ErrStale)
	h.MustCommit(Claim(10), committed())
	for _, state := range allStates() {
		if state != resource.StateForced {
			_, err := h.Mark(h.ctx(), Key(9), Marker(state))
			Want(t, "Mark below the watermark", err, resource.ErrStale)
			h.WantNoMarker(Key(9))
		}
	}
	h.MustMark(neighbourOf(9), Marker(resource.StateForced))
	h.WantMarker(neighbourOf(9), Marker(resource.StateForced))

	// A marker that is there counts, whatever the watermark is.
	stored, err := h.Mark(h.ctx(), Key(1), rolledBack())
	Want(t, "Mark on an open marker below the watermark", err, nil)
	wantMarker(t, "the answer of Mark", stored, reserved())
	h.WantRefusal(Claim(1), resource.ErrMarked, resource.ErrStale)
	h.WantRefusal(claimFrom(2, resource.StateReserved), resource.ErrMarked)
	h.MustCommit(claimFrom(1, resource.StateReserved), committed(), "a")
	h.WantCounter("a", 1)

	h.MustSweep(Watermark(10))
	h.WantNoMarker(Key(1))
}

func (h *Handle[Tx]) wantWatermarks(want ...resource.Watermark) {
	h.t.Helper()
	got := h.MustRecover().Watermarks
	if len(got) != len(want) || slices.ContainsFunc(want, func(w resource.Watermark) bool { return !slices.Contains(got, w) }) {
		h.t.Fatalf("Recover lists the watermarks %v, want %v", got, want)
	}
}

func watermarkNeverFalls[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustSweep(Watermark(10))
	h.MustSweep(Watermark(5))
	h.wantWatermarks(Watermark(10))
	h.WantRefusal(Claim(7), resource.ErrStale)

	replicas, ctx := []*Handle[Tx]{h, Open(t, store, Owner())}, h.ctx()
	var group sync.WaitGroup
	for n := 11; n <= 20; n++ {
		group.Go(func() {
			if err := Patiently(func() error { return replicas[n%2].Sweep(ctx, Watermark(n)) }); err != nil {
				t.Errorf("Sweep: %v", err)
			}
		})
	}
	group.Wait()
	h.wantWatermarks(Watermark(20))
}

func watermarkPerJournal[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	elsewhere := func(n int) protocol.BranchKey {
		return protocol.BranchKey{Journal: otherJournal, Shard: 255, Attempt: Key(n).Attempt, Branch: "0"}
	}
	h.MustMark(elsewhere(1), committed())
	h.MustSweep(Watermark(10))
	h.WantMarker(elsewhere(1), committed())
	h.MustCommit(claimOf(elsewhere(5)), committed())

	other := Watermark(3)
	other.Journal, other.Shard, other.Sequence = otherJournal, 255, 1<<62
	h.MustSweep(other)
	h.WantNoMarker(elsewhere(1))
	h.WantMarker(elsewhere(5), committed())
	h.wantWatermarks(Watermark(10), other)
}

// sweptBarStillBars writes a rollback marker for an open session, and then sweeps that marker away. Only the
// watermark is left to stop the session, which began before the watermark was raised.
func sweptBarStillBars[Tx any](t *testing.T, store Store[Tx]) {
	h, replica := Open(t, store, Owner()), Open(t, store, Owner())
	var done int64
	for n, prepare := range []bool{false, true} {
		session := h.Start(Claim(n), "a")
		_, before := replica.Mark(h.ctx(), Key(n), rolledBack())
		Want(t, "Mark beside a session", before, nil, resource.ErrBusy)
		Want(t, "Sweep beside a session", replica.Sweep(h.ctx(), Watermark(n+1)), nil, resource.ErrBusy)
		_, after := replica.Mark(h.ctx(), Key(n), rolledBack())
		Want(t, "Mark after the sweep", after, nil, resource.ErrStale, resource.ErrBusy)

		allowed := []error{resource.ErrStale, resource.ErrMarked}
		if isAny(before, resource.ErrBusy) && isAny(after, resource.ErrBusy) {
			allowed = append(allowed, nil) // Nobody was told that the work cannot happen.
		}
		err := h.end(h.ctx(), session, Key(n), prepare)
		Want(t, "ending the session", err, allowed...)
		if err == nil {
			done++
		}
	}
	h.WantPrepared()
	h.WantCounter("a", done)
}

func replaysRaceSweep[Tx any](t *testing.T, store Store[Tx]) {
	const rounds = 40
	h, replica := Open(t, store, Owner()), Open(t, store, Owner())
	for n := range rounds {
		h.MustCommit(Claim(n), committed(), "a")
		ctx := h.ctx()
		var group sync.WaitGroup
		group.Go(func() {
			if err := Patiently(func() error { return replica.Sweep(ctx, Watermark(n+1)) }); err != nil {
				t.Errorf("Sweep: %v", err)
			}
		})
		group.Go(func() {
			for range 3 {
				if err := h.work(ctx, Claim(n), "a", n%2 == 0); !isAny(err, resource.ErrMarked, resource.ErrStale) {
					t.Errorf("a replay gave %v, want ErrMarked or ErrStale", err)
				}
			}
		})
		group.Go(func() {
			for range 3 {
				stored, err := h.mark(ctx, Key(n), rolledBack())
				if !isAny(err, resource.ErrStale) && (err != nil || !sameMarker(stored, committed())) {
					t.Errorf("a late Mark gave %s, %v, want the committed marker or ErrStale", stored.State, err)
				}
			}
		})
		group.Wait()
	}
	h.WantCounter("a", rounds)
}

func sweepSkipsPrepared[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	closed := []int{1, 3, 5}
	for _, n := range closed {
		h.MustMark(Key(n), committed())
	}
	h.MustMark(Key(4), committed())
	fresh, undo := claimOf(Key(2), mostPeers()...), claimFrom(4, resource.StateCommitted)
	h.MustPrepare(fresh, committed(), "a")
	h.MustPrepare(undo, rolledBack(), "b")

	Want(t, "Sweep beside prepared branches", h.Sweep(h.ctx(), Watermark(10)), nil)
	for _, n := range closed {
		h.WantNoMarker(Key(n))
	}
	h.WantPrepared(fresh, undo)
	h.WantFinish(fresh.Key, true, nil)
	h.WantFinish(undo.Key, true, nil)
	h.WantMarker(fresh.Key, committed())
	h.WantMarker(undo.Key, rolledBack())
	h.WantCounter("a", 1)
	h.WantCounter("b", 1)
}
