// Package format has the entries of a shard's journal, as they are stored: one line of JSON each.
//
// Stores written by earlier releases use these names, so a field is never renamed or given another meaning. A new
// field must be one that an older release can safely ignore.
package format

import (
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// EntryKind says which field of an Entry is set.
type EntryKind string

// The values of EntryKind.
const (
	// EntryClaim fences the previous owner.
	EntryClaim EntryKind = "claim"
	// EntryBarrier changes nothing. Its append proves that the writer owns the shard.
	EntryBarrier EntryKind = "barrier"
	// EntryTx and EntryJob replace all that is known of a transaction or a job.
	EntryTx  EntryKind = "tx"
	EntryJob EntryKind = "job"
	// EntrySaga holds a whole saga, or the changes to a saga.
	EntrySaga EntryKind = "saga"
	// EntrySaga2 is an EntrySaga whose start has a function, a condition, a sleep, a signal or a parent. An older
	// release would misread those, so they have a kind that it does not know, which makes it stop.
	EntrySaga2 EntryKind = "saga2"
	// EntryFinished moves a transaction from memory to the archive.
	EntryFinished EntryKind = "finished"
	// EntryWatermark raises the floor: the time below which no new attempt is named.
	EntryWatermark EntryKind = "watermark"
	// EntryHistory replaces the history.
	EntryHistory EntryKind = "history"
	// EntryCheckpoint is read as an EntryHistory, and EntryCheckpointEnd as an EntryBarrier. An earlier release
	// wrote the pair around a copy of all unfinished work.
	EntryCheckpoint    EntryKind = "checkpoint"
	EntryCheckpointEnd EntryKind = "checkpoint_end"
)

// Entry is one line of the journal. Nothing changes it after the engine made it.
type Entry struct {
	Kind    EntryKind `json:"kind"`
	Journal string    `json:"journal,omitempty"`
	Epoch   string    `json:"epoch,omitempty"`
	// Millis is the time, in Unix milliseconds, of a claim, or of the barrier that an owner writes when it shuts
	// down cleanly.
	Millis   int64      `json:"ms,omitempty"`
	Floor    int64      `json:"floor,omitempty"`
	History  *History   `json:"history,omitempty"`
	Tx       *Tx        `json:"tx,omitempty"`
	Job      *Job       `json:"job,omitempty"`
	Saga     *SagaEntry `json:"saga,omitempty"`
	Finished *Finished  `json:"finished,omitempty"`
	// Raises is the lifecycle event to publish if the entry says that something is stuck or damaged.
	Raises *protocol.Lifecycle `json:"raises,omitempty"`
	// Copy says that the entry only repeats what the journal has.
	Copy bool `json:"-"`
}

// Finished is all that is kept of a finished attempt.
type Finished struct {
	Result protocol.Result `json:"result"`
	Digest string          `json:"digest,omitempty"`
	// Commits has bit i set if branch i was told to commit.
	Commits uint64 `json:"commits,omitempty"`
	// Nameless says that the attempt is not the result of an id. Abandoned says that the attempt need not be
	// archived, because an attempt that the archive lacks is presumed to have rolled back.
	Nameless  bool `json:"nameless,omitempty"`
	Abandoned bool `json:"abandoned,omitempty"`
	// Announced says that an earlier entry has already raised the lifecycle event for the end.
	Announced bool `json:"announced,omitempty"`
	// Signals lists the Ref of each request whose signal the saga accepted.
	Signals []string `json:"signals,omitempty"`
}

// Lifecycle returns the lifecycle event that the entry raises, or nil. The parameter stored is when the entry was
// stored.
func (entry *Entry) Lifecycle(stored time.Time) *protocol.Lifecycle {
	if f := entry.Finished; f != nil && !f.Nameless && !f.Announced {
		return &protocol.Lifecycle{
			Kind: protocol.LifecycleFinished, ID: f.Result.ID, Attempt: f.Result.Attempt, Outcome: f.Result.Outcome, Time: stored,
		}
	}
	return entry.Raises
}
