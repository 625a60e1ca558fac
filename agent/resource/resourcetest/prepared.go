package resourcetest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

func preparedChecks[Tx any]() []check[Tx] {
	return []check[Tx]{
		{"PreparedWorkShowsOnlyAfterItsCommit", canPrepare, preparedCommits[Tx]},
		{"RolledBackBranchLeavesNothing", canPrepare, preparedRollsBack[Tx]},
		{"PreparedBranchKeepsItsClaimAndLocks", canPrepare, preparedKeepsLocks[Tx]},
		{"PreparedBranchReplacesAMarker", canPrepare, preparedReplaces[Tx]},
		{"PreparedBranchesTakeNoSessions", func(t resource.Traits) bool { return canPrepare(t) && hasFewSessions(t) }, manyPrepared[Tx]},
		{"PreparedBranchesSurviveARestart", canPrepare, preparedSurvives[Tx]},
		{"AnotherReplicaFinishesABranch", canPrepare, replicaFinishes[Tx]},
		{"FinishTouchesOnlyItsOwnKey", canPrepare, finishIsExact[Tx]},
		{"PeersComeBackAtEveryLength", canPrepare, peersComeBack[Tx]},
	}
}

func preparedCommits[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.WantFinish(Key(1), true, resource.ErrNotPrepared)
	h.MustPrepare(Claim(1), committed(), "a")
	h.WantPrepared(Claim(1))
	if since := h.MustRecover().Prepared[0].Since; !since.IsZero() && time.Since(since).Abs() > 10*time.Minute {
		t.Errorf("the branch is prepared since %v, want about now", since)
	}
	h.WantNoMarker(Key(1))
	if value, err := h.counter("a"); value != 0 || err != nil && !h.isConflict(err) {
		t.Fatalf("the prepared counter reads as %d, %v, want 0 or a conflict", value, err)
	}

	h.WantFinish(Key(1), true, nil)
	h.WantFinish(Key(1), true, resource.ErrNotPrepared)
	h.WantFinish(Key(1), false, resource.ErrNotPrepared)
	h.WantMarker(Key(1), committed())
	h.WantCounter("a", 1)
	h.WantPrepared()
	h.WantRefusal(Claim(1), resource.ErrMarked)
}

func preparedRollsBack[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	// The key can be prepared again, until a marker bars it.
	for _, claim := range []resource.Claim{claimOf(Key(1), "first"), claimOf(Key(1), "second")} {
		h.MustPrepare(claim, committed(), "a")
		h.WantPrepared(claim)
		h.WantFinish(Key(1), false, nil)
		h.WantFinish(Key(1), true, resource.ErrNotPrepared)
		h.WantNoMarker(Key(1))
		h.WantCounter("a", 0)
		h.WantPrepared()
	}
	h.MustMark(Key(1), rolledBack())
}

func preparedKeepsLocks[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustCommit(Claim(1), committed(), "a")
	h.MustPrepare(Claim(2), committed(), "a")
	h.Reopen()

	h.WantRefusal(Claim(2), resource.ErrBusy)
	_, err := h.Mark(h.ctx(), Key(2), rolledBack())
	Want(t, "Mark on a prepared branch", err, resource.ErrBusy)
	other := h.Start(Claim(3))
	if store.Write(h.ctx(), other.Tx(), "a", 1) == nil {
		t.Fatal("a session wrote a counter that a prepared branch has changed")
	}
	other.Rollback(h.ctx())

	// A repeated request that runs out of time must not take the branch with it.
	for wait := time.Duration(0); wait < 2*time.Millisecond; wait += 20 * time.Microsecond {
		ctx, cancel := context.WithTimeout(t.Context(), wait)
		session, err := h.Begin(ctx, Claim(2))
		cancel()
		if err == nil {
			session.Rollback(h.ctx())
			t.Fatal("Begin got the claim of a prepared branch")
		}
	}

	// The keys next to it stay free.
	h.MustMark(neighbourOf(2), Marker(resource.StateForced))
	h.MustCommit(Claim(3), committed(), "b")
	h.WantFinish(Key(2), true, nil)
	h.WantCounter("a", 2)
}

func preparedReplaces[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustMark(Key(1), reserved())
	claim := claimFrom(1, resource.StateReserved)
	claim.Peers = []string{"payments"}
	for _, commit := range []bool{false, true} {
		h.MustPrepare(claim, committed(), "a")
		h.WantPrepared(claim)
		h.WantMarker(Key(1), reserved())
		h.WantRefusal(claim, resource.ErrBusy)
		h.WantFinish(Key(1), commit, nil)
	}
	h.WantMarker(Key(1), committed())
	h.WantCounter("a", 1)
}

func manyPrepared[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	var claims []resource.Claim
	for n := range min(3*h.Traits.Sessions, h.Traits.Sessions+16) + 1 {
		claims = append(claims, Claim(n))
		h.MustPrepare(Claim(n), committed(), counterName(n))
	}
	h.WantPrepared(claims...)
	for n, claim := range claims {
		h.WantFinish(claim.Key, true, nil)
		h.WantCounter(counterName(n), 1)
	}
}

func counterName(n int) string { return fmt.Sprint("c", n) }

func preparedSurvives[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	kept, undone, idle := claimOf(Key(1), "payments", "Mail_2"), Claim(2), Claim(3)
	h.MustPrepare(kept, committed(), "a")
	h.MustPrepare(undone, committed(), "b")
	h.MustPrepare(idle, committed()) // It has written only its marker.
	h.Reopen()

	restarted := Open(t, store, Owner())
	restarted.WantPrepared(kept, undone, idle)
	restarted.WantFinish(kept.Key, true, nil)
	restarted.WantFinish(undone.Key, false, nil)
	restarted.WantFinish(idle.Key, true, nil)
	h.WantPrepared()
	h.WantCounter("a", 1)
	h.WantCounter("b", 0)
	h.WantMarker(kept.Key, committed())
	h.WantNoMarker(undone.Key)
	h.WantMarker(idle.Key, committed())
}

func replicaFinishes[Tx any](t *testing.T, store Store[Tx]) {
	h, replica := Open(t, store, Owner()), Open(t, store, Owner())
	h.MustPrepare(claimOf(Key(1), "first"), committed(), "a")
	replica.WantPrepared(claimOf(Key(1), "first"))
	replica.WantFinish(Key(1), false, nil)

	// What the first replica remembers of the key is now out of date.
	replica.MustPrepare(claimOf(Key(1), "second"), committed(), "a")
	h.WantFinish(Key(1), true, nil)
	replica.WantFinish(Key(1), true, resource.ErrNotPrepared)
	replica.WantMarker(Key(1), committed())
	replica.WantCounter("a", 1)
}

func finishIsExact[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	var claims []resource.Claim
	for _, key := range neighbours() {
		claims = append(claims, claimOf(key))
		h.MustPrepare(claimOf(key), committed())
	}
	h.Reopen()
	for i, claim := range claims {
		h.WantFinish(claim.Key, true, nil)
		h.WantFinish(claim.Key, true, resource.ErrNotPrepared)
		h.WantPrepared(claims[i+1:]...)
	}
}

// peersComeBack crosses the length at which a resource may have to keep the peers
// outside the prepared transaction's name.
func peersComeBack[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	for n := 1; n <= 64; n++ {
		claim := claimOf(Key(n), longName('a'), longName('b')[:n])
		h.MustPrepare(claim, committed())
		h.WantPrepared(claim)
		h.WantFinish(claim.Key, true, nil)
	}
}
