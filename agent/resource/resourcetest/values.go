package resourcetest

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	journal      = "0123456789abcdef"
	otherJournal = "fedcba9876543210"
	lockWait     = 200 * time.Millisecond
	// waitLimit is how long anything that must be brief may take on a loaded machine.
	waitLimit = 20 * time.Second
)

// Owner returns the owner that most checks use.
func Owner() resource.Owner { return resource.Owner{Namespace: "test", Agent: "stock"} }

// Key returns the key of attempt number n. Keys sort as their numbers do.
func Key(n int) protocol.BranchKey {
	return protocol.BranchKey{Journal: journal, Attempt: fmt.Sprintf("01900000-0000-7000-8000-%012x", n), Branch: "0"}
}

// Claim returns the claim for new work under Key(n).
func Claim(n int) resource.Claim { return resource.Claim{Key: Key(n), LockWait: lockWait} }

// Watermark returns a watermark that is above exactly the keys before Key(n).
func Watermark(n int) resource.Watermark {
	position := protocol.Position{Epoch: fmt.Sprintf("epoch%d", n), Sequence: uint64(n)} //nolint:gosec // Keys count from zero.
	return resource.Watermark{Sighting: protocol.Sighting{Journal: journal, Position: position}, Attempt: Key(n).Attempt}
}

// Marker returns a marker in the given state, with a detail that names the state.
func Marker(state resource.State) resource.Marker {
	// The spacing and the escapes would not survive a column that parses JSON.
	return resource.Marker{State: state, Detail: fmt.Appendf(nil, `{"state":  %q, "a": "it's \\ ? \u0000 é 💶"}`, state)}
}

func committed() resource.Marker  { return Marker(resource.StateCommitted) }
func rolledBack() resource.Marker { return Marker(resource.StateRolledBack) }
func reserved() resource.Marker   { return Marker(resource.StateReserved) }

func claimFrom(n int, from resource.State) resource.Claim {
	claim := Claim(n)
	claim.From = from
	return claim
}

func claimOf(key protocol.BranchKey, peers ...string) resource.Claim {
	return resource.Claim{Key: key, LockWait: lockWait, Peers: peers}
}

func sameMarker(a, b resource.Marker) bool {
	return a.State == b.State && bytes.Equal(a.Detail, b.Detail)
}

func wantMarker(t *testing.T, what string, got, want resource.Marker) {
	t.Helper()
	if !sameMarker(got, want) {
		t.Fatalf("%s is %s %.100q, want %s %.100q", what, got.State, got.Detail, want.State, want.Detail)
	}
}

// isAny reports whether err matches one of the targets. A nil target matches success.
func isAny(err error, targets ...error) bool {
	for _, target := range targets {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}

// Want ends the test unless err matches one of the allowed errors. Nil allows success.
func Want(t *testing.T, what string, err error, allowed ...error) {
	t.Helper()
	if !isAny(err, allowed...) {
		t.Fatalf("%s gave %v, want one of %v", what, err, allowed)
	}
}

// Patiently repeats try, as an agent does, while it returns [resource.ErrBusy] or [resource.ErrConflict]. It gives
// up after some seconds.
func Patiently(try func() error) error {
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(waitLimit); ; <-poll.C {
		if err := try(); !isAny(err, resource.ErrBusy, resource.ErrConflict) || time.Now().After(deadline) {
			return err
		}
	}
}
