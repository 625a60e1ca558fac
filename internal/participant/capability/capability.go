// Package capability has what our own resources can do for the agent beyond the public interface.
package capability

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Pin is the branch of a marker that makes its attempt an exception to the watermark: its work is not stale.
const Pin = "keep"

// Keeper is a resource that knows pins.
type Keeper interface {
	// SweepExcept is Sweep for the attempts from one on, except those in keep, which are all below the watermark.
	//
	// In one step with storing the watermark, it pins each of those that the stored one has yet to pass, and
	// deletes the pins of the others that it covers. So a pin that has been deleted never comes back.
	SweepExcept(ctx context.Context, watermark resource.Watermark, from string, keep []string) error
}

// ForcedSuffix ends the branch's name in the key under which a forced decision is stored.
const ForcedSuffix = ".forced"

// Unforced is a session that may have seen, after it took its claim, that there is no such key.
// That spares a prepare one read.
type Unforced interface{ Unforced() bool }

// PeerKeeper is a session that can replace the peers of its claim before it is prepared.
// A conversation or a tree gains agents after a branch has begun.
type PeerKeeper interface{ SetPeers(peers []string) }

// Sharer is a session for new work whose transaction can have further steps. If any call fails, it must be rolled back.
type Sharer interface {
	// Share takes the claims of further keys, and reports for each whether its work may run. It comes before any work.
	Share(ctx context.Context, keys []protocol.BranchKey) ([]bool, error)
	// EndStep fails unless the work so far could commit, and has left nothing that the next step would notice but data.
	EndStep(ctx context.Context) error
	// MarkToo has Commit write the marker of a further key too, under the same conditions as the session's own.
	MarkToo(key protocol.BranchKey, marker resource.Marker)
}
