// Package capability has what our own resources can do for the agent beyond the public interface.
package capability

// ForcedSuffix ends the branch's name in the key under which a forced decision is stored.
const ForcedSuffix = ".forced"

// Unforced is a session that may have seen, after it took its claim, that there is no such key.
// That spares a prepare one read.
type Unforced interface{ Unforced() bool }

// PeerKeeper is a session that can replace the peers of its claim before it is prepared.
// A conversation or a tree gains agents after a branch has begun.
type PeerKeeper interface{ SetPeers(peers []string) }
