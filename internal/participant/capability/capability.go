// Package capability has the optional interfaces that this module's resources implement beyond the public one.
package capability

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Pin is the branch name of a marker that makes its attempt an exception to the watermark, so that the attempt's
// work is not refused as stale.
const Pin = "keep"

// Keeper is a resource that supports pins.
type Keeper interface {
	// SweepExcept is Sweep for the attempts starting at from, except those in keep, which are all below the
	// watermark.
	//
	// Atomically with storing the watermark, it pins each attempt in keep that the previously stored watermark has
	// not passed, and deletes the pins of the other attempts that it covers. So a deleted pin never comes back.
	SweepExcept(ctx context.Context, watermark resource.Watermark, from string, keep []string) error
}

// ForcedSuffix ends the branch's name in the key under which a forced decision is stored.
const ForcedSuffix = ".forced"

// Unforced is a session that can report having seen, after it took its claim, that its branch has no forced
// decision. That saves a prepare one read.
type Unforced interface{ Unforced() bool }

// PeerKeeper is a session that can replace the peers of its claim before it is prepared.
// A conversation or a tree gains agents after a branch has begun.
type PeerKeeper interface{ SetPeers(peers []string) }

// Sharer is a session for new work whose transaction can include further steps. If any call fails, the session
// must be rolled back.
type Sharer interface {
	// Share takes the claims of further keys, and reports for each whether its work may run. It must be called
	// before any work.
	Share(ctx context.Context, keys []protocol.BranchKey) ([]bool, error)
	// EndStep fails unless the work so far could commit, and has left nothing except data that the next step could
	// notice.
	EndStep(ctx context.Context) error
	// MarkToo has Commit write the marker of a further key too, under the same conditions as the session's own.
	MarkToo(key protocol.BranchKey, marker resource.Marker)
}
