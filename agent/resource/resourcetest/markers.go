package resourcetest

import (
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func markerChecks[Tx any]() []check[Tx] {
	return []check[Tx]{
		{"FirstMarkerStaysAndBarsTheWork", nil, firstMarkerStays[Tx]},
		{"EveryPartOfAKeyTellsMarkersApart", nil, keysAreDistinct[Tx]},
		{"DetailComesBackFromEmptyToAMebibyte", nil, detailComesBack[Tx]},
		{"ClaimFromAStateReplacesOnlyThatState", nil, claimFromReplaces[Tx]},
		{"MarkAndASlowSessionNeverBothWin", nil, markAgainstSession[Tx]},
		{"RecoverListsOnlyOpenMarkers", nil, recoverListsOpen[Tx]},
	}
}

func allStates() []resource.State {
	return []resource.State{
		resource.StateCommitted, resource.StateRolledBack, resource.StateReserved, resource.StateForced, resource.StateNote,
	}
}

func isOpen(state resource.State) bool {
	return state == resource.StateReserved || state == resource.StateForced
}

func firstMarkerStays[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	for n, state := range allStates() {
		h.WantNoMarker(Key(n))
		h.MustMark(Key(n), Marker(state))
		stored, err := h.Mark(h.ctx(), Key(n), resource.Marker{State: resource.StateForced})
		Want(t, "a second Mark", err, nil)
		wantMarker(t, "the answer of a second Mark", stored, Marker(state))
		h.WantMarker(Key(n), Marker(state))
		h.WantRefusal(Claim(n), resource.ErrMarked)
	}
}

// neighbours are keys that differ from Key(1) in one part each.
func neighbours() []protocol.BranchKey {
	keys := slices.Repeat([]protocol.BranchKey{Key(1)}, 7)
	keys[1].Journal = otherJournal
	keys[2].Shard = 1
	keys[3].Attempt = Key(2).Attempt
	keys[4].Branch = "00"
	keys[5].Branch = "0.forced"
	keys[6].Branch = "0.owner"
	return keys
}

func keysAreDistinct[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	for _, key := range neighbours() {
		h.WantNoMarker(key)
		h.MustCommit(claimOf(key), committed(), "a")
	}
	h.WantCounter("a", int64(len(neighbours())))
}

func detailComesBack[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	largest := []byte(`"` + strings.Repeat("'", 1<<20-2) + `"`)
	for i, detail := range [][]byte{nil, {}, largest} {
		marker := resource.Marker{State: resource.StateCommitted, Detail: detail}
		marked, worked, replaced := 3*i, 3*i+1, 3*i+2
		h.MustMark(Key(marked), marker)
		h.MustCommit(Claim(worked), marker)
		h.MustMark(Key(replaced), reserved())
		h.MustCommit(claimFrom(replaced, resource.StateReserved), marker)
		for _, n := range []int{marked, worked, replaced} {
			h.WantMarker(Key(n), marker)
		}
	}
}

func claimFromReplaces[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	confirm, undo := claimFrom(1, resource.StateReserved), claimFrom(1, resource.StateCommitted)
	h.WantRefusal(confirm, resource.ErrMarked)
	h.WantNoMarker(Key(1))

	h.MustCommit(Claim(1), reserved(), "a")
	h.WantRefusal(undo, resource.ErrMarked)
	session := h.Start(confirm, "a")
	h.WantMarker(Key(1), reserved())
	session.Rollback(h.ctx())
	h.WantMarker(Key(1), reserved())

	h.MustCommit(confirm, committed(), "a")
	h.WantRefusal(confirm, resource.ErrMarked)
	h.MustCommit(undo, committed()) // The same marker again is a replacement too.
	h.MustCommit(undo, rolledBack(), "a")
	h.WantMarker(Key(1), rolledBack())
	h.WantCounter("a", 3)
}

// markAgainstSession has a rollback overtake slow work. A resource may favour either.
func markAgainstSession[Tx any](t *testing.T, store Store[Tx]) {
	h, replica := Open(t, store, Owner()), Open(t, store, Owner())
	var done int64
	for n, prepare := range []bool{false, true} {
		session := h.Start(Claim(n), "a")
		_, markErr := replica.Mark(h.ctx(), Key(n), rolledBack())
		Want(t, "Mark beside a session", markErr, nil, resource.ErrBusy)
		err := h.end(h.ctx(), session, Key(n), prepare)
		if markErr == nil {
			Want(t, "ending a session that Mark has barred", err, resource.ErrMarked)
			h.WantMarker(Key(n), rolledBack())
		} else {
			Want(t, "ending a session that kept Mark out", err, nil)
			h.WantMarker(Key(n), committed())
			done++
		}
	}
	h.WantPrepared()
	h.WantCounter("a", done)
}

func recoverListsOpen[Tx any](t *testing.T, store Store[Tx]) {
	h := Open(t, store, Owner())
	wantNothing(t, h.MustRecover())
	want := make(map[protocol.BranchKey]resource.Marker)
	for n, state := range allStates() {
		key := Key(n)
		key.Shard = n
		h.MustMark(key, Marker(state))
		if isOpen(state) {
			want[key] = Marker(state)
		}
	}
	h.MustCommit(Claim(10), reserved())
	want[Key(10)] = reserved()
	h.MustCommit(Claim(11), reserved())
	h.MustCommit(claimFrom(11, resource.StateReserved), committed())
	h.Start(Claim(12), "a")

	found := h.MustRecover()
	if len(found.Open) != len(want) || len(found.Prepared) != 0 {
		t.Fatalf("Recover lists %v, want %d open markers", found, len(want))
	}
	for _, stored := range found.Open {
		wantMarker(t, "an open marker", stored.Marker, want[stored.Key])
		delete(want, stored.Key)
	}
}

func wantNothing(t *testing.T, found resource.Recovery) {
	t.Helper()
	if len(found.Prepared)+len(found.Open)+len(found.Watermarks) > 0 {
		t.Fatalf("Recover lists %v, want nothing", found)
	}
}
