// Package capability has what our own resources can do for the agent beyond the public interface.
package capability

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent/resource"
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
