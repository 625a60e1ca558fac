package resourcetest

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

func sessionChecks[Tx any]() []check[Tx] {
	return []check[Tx]{
		{"CommitStoresWorkAndMarkerTogether", nil, commitStoresBoth[Tx]},
		{"RollbackLeavesNothingAndFreesTheClaim", nil, rollbackLeavesNothing[Tx]},
		{"SessionOutlivesTheContextOfBegin", nil, sessionOutlivesContext[Tx]},
		{"SessionsThatEndWithADeadContextFreeTheirPlace", hasFewSessions, deadContextFreesSession[Tx]},
		{"ChangedTellsWritesFromReads", nil, changedTellsWrites[Tx]},
		{"OpenSessionHoldsItsClaim", nil, sessionHoldsClaim[Tx]},
		{"LockWaitEndsInAConflict", hasTwoSessions, lockWaitEnds[Tx]},
		{"FullSessionsHoldUpBeginButNotFinishing", hasFewSessions, fullSessions[Tx]},
		{"PrepareFailsAndRollsBackWhereItIsNotOffered", cannotPrepare, prepareFails[Tx]},
	}
}

func commitStoresBoth[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	session := h.Start(Claim(1), "a", "a", "b")
	if own, err := store.Read(h.ctx(), session.Tx(), "a"); err != nil || own != 2 {
		t.Fatalf("the session reads its own writes as %d, %v, want 2", own, err)
	}
	h.WantNoMarker(Key(1))
	Want(t, "Commit", session.Commit(h.ctx(), committed()), nil)

	h.WantMarker(Key(1), committed())
	h.WantCounter("a", 2)
	h.WantCounter("b", 1)
	h.WantRefusal(Claim(1), resource.ErrMarked)
	h.WantFinish(Key(1), true, resource.ErrNotPrepared)
}

func rollbackLeavesNothing[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.Start(Claim(1), "a").Rollback(h.ctx())
	h.WantNoMarker(Key(1))
	h.WantCounter("a", 0)
	h.MustCommit(Claim(1), committed(), "a")
	h.WantCounter("a", 1)
}

func sessionOutlivesContext[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	ctx, cancel := context.WithCancel(h.ctx())
	begun, err := h.Begin(ctx, Claim(1))
	cancel()
	Want(t, "Begin", err, nil)
	session := &endOnce[Tx]{Session: begun}
	defer session.Rollback(h.ctx())

	Want(t, "Write", store.Write(h.ctx(), session.Tx(), "a", 1), nil)
	Want(t, "Commit", session.Commit(h.ctx(), committed()), nil)
	h.WantCounter("a", 1)
}

func deadContextFreesSession[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	dead, cancel := context.WithCancel(t.Context())
	cancel()
	var done int64
	for n := range h.Traits.Sessions + 1 {
		h.Start(Claim(n), "a").Rollback(dead)
		if session, err := h.Begin(dead, Claim(n)); err == nil {
			session.Rollback(dead)
		}
		// The outcome may be either, but the marker must tell which.
		err := h.Start(Claim(n), "a").Commit(dead, committed())
		stored, markErr := h.mark(h.ctx(), Key(n), rolledBack())
		Want(t, "Mark", markErr, nil)
		if stored.State == resource.StateCommitted {
			done++
		} else if err == nil {
			t.Fatal("Commit succeeded, and left no marker")
		}
	}
	h.WantCounter("a", done)
}

func changedTellsWrites[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustCommit(Claim(1), reserved(), "a")
	for _, claim := range []resource.Claim{Claim(2), claimFrom(1, resource.StateReserved)} {
		session := h.Start(claim)
		_, err := store.Read(h.ctx(), session.Tx(), "a")
		Want(t, "reading a counter", err, nil)
		changed, err := session.Changed(h.ctx())
		Want(t, "Changed", err, nil)
		if changed {
			t.Log("Changed says yes after a read, which is allowed, but rules out read-only votes")
		}

		Want(t, "Write", store.Write(h.ctx(), session.Tx(), "a", 1), nil)
		for range 2 {
			if changed, err := session.Changed(h.ctx()); err != nil || !changed {
				t.Fatalf("Changed after a write gave %v, %v", changed, err)
			}
		}
		Want(t, "Commit", session.Commit(h.ctx(), committed()), nil)
	}
	h.WantCounter("a", 3)
}

func sessionHoldsClaim[Tx any](t *testing.T, store Store[Tx]) {
	h, replica := Open(t, store, Owner()), Open(t, store, Owner())
	held := []error{resource.ErrBusy}
	if h.Traits.Sessions == 1 {
		held = append(held, resource.ErrConflict)
	}
	h.MustMark(Key(2), reserved())
	for _, claim := range []resource.Claim{Claim(1), claimFrom(2, resource.StateReserved)} {
		session := h.Start(claim, "a")
		h.WantRefusal(claim, held...)
		replica.WantRefusal(claim, held...)
		Want(t, "Commit", session.Commit(h.ctx(), committed()), nil)
		replica.WantRefusal(claim, resource.ErrMarked)
	}
	h.WantCounter("a", 2)
}

func lockWaitEnds[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustCommit(Claim(1), committed(), "a")
	first := h.Start(Claim(2), "a")
	second := h.Start(Claim(3))

	err := store.Write(h.ctx(), second.Tx(), "a", 1)
	if !h.isConflict(err) && (err == nil || h.Traits.IsConflict != nil) {
		t.Fatalf("a write to a locked counter gave %v, want a conflict", err)
	}
	if h.isConflict(context.Canceled) {
		t.Error("IsConflict takes any error for a conflict")
	}
	second.Rollback(h.ctx())
	Want(t, "Commit", first.Commit(h.ctx(), committed()), nil)
	h.WantCounter("a", 2)
}

func fullSessions[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	h.MustMark(Key(1), rolledBack())
	if h.Traits.CanPrepare {
		h.MustPrepare(Claim(2), committed(), "a")
	}
	for n := range h.Traits.Sessions {
		h.Start(Claim(100 + n))
	}

	// A single session may have a lock on the whole store.
	written := []error{nil}
	if h.Traits.Sessions == 1 {
		written = append(written, resource.ErrBusy)
	}
	if h.Traits.CanPrepare {
		h.WantFinish(Key(2), true, nil)
	}
	h.WantMarker(Key(1), rolledBack())
	h.MustRecover()
	_, err := h.Mark(h.ctx(), Key(3), rolledBack())
	Want(t, "Mark", err, written...)
	Want(t, "Sweep", h.Sweep(h.ctx(), Watermark(4)), written...)

	h.WantRefusal(Claim(99), resource.ErrConflict, nil)
}

func prepareFails[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	if h.Start(Claim(1), "a").Prepare(h.ctx(), committed()) == nil {
		t.Fatal("Prepare succeeded, although the traits say that it cannot")
	}
	h.WantCounter("a", 0)
	h.WantNoMarker(Key(1))
	h.WantFinish(Key(1), true, resource.ErrNotPrepared)
	h.WantPrepared()
}
