// Package format has the entries of a shard's journal, as they are stored: one line of JSON each.
//
// Released stores have these names, so a field is never renamed or given another meaning. A field
// that is added must be one that an older release may ignore.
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
	// EntrySaga has a saga, or what has changed in it.
	EntrySaga EntryKind = "saga"
	// EntrySaga2 is an EntrySaga whose start has a function, a condition, a sleep, a signal or a parent. A release
	// that would misread those does not know the kind, and stops.
	EntrySaga2 EntryKind = "saga2"
	// EntryFinished moves a transaction from memory to the archive.
	EntryFinished EntryKind = "finished"
	// EntryWatermark raises the floor of future attempts.
	EntryWatermark EntryKind = "watermark"
	// EntryHistory replaces the history.
	EntryHistory EntryKind = "history"
	// EntryCheckpoint is an EntryHistory, and EntryCheckpointEnd an EntryBarrier. Journals that an
	// earlier release wrote have them around a copy of all that was unfinished.
	EntryCheckpoint    EntryKind = "checkpoint"
	EntryCheckpointEnd EntryKind = "checkpoint_end"
)

// Entry is one line of the journal. Nothing changes it after the engine made it.
type Entry struct {
	Kind    EntryKind `json:"kind"`
	Journal string    `json:"journal,omitempty"`
	Epoch   string    `json:"epoch,omitempty"`
	// Millis is the time, in Unix milliseconds, of a claim, or of the barrier with which an owner leaves in order.
	Millis   int64      `json:"ms,omitempty"`
	Floor    int64      `json:"floor,omitempty"`
	History  *History   `json:"history,omitempty"`
	Tx       *Tx        `json:"tx,omitempty"`
	Job      *Job       `json:"job,omitempty"`
	Saga     *SagaEntry `json:"saga,omitempty"`
	Finished *Finished  `json:"finished,omitempty"`
	// Raises is set where the entry says that something is stuck or damaged.
	Raises *protocol.Lifecycle `json:"raises,omitempty"`
	// Copy says that the entry only repeats what the journal has.
	Copy bool `json:"-"`
}

// Finished is all that is kept of a finished attempt.
type Finished struct {
	Result protocol.Result `json:"result"`
	Digest string          `json:"digest,omitempty"`
	// Commits has a bit for each branch that was told to commit.
	Commits uint64 `json:"commits,omitempty"`
	// Nameless says that the attempt is not the result of an id. Abandoned says that
	// it needs no place in the archive, where absence means rollback.
	Nameless  bool `json:"nameless,omitempty"`
	Abandoned bool `json:"abandoned,omitempty"`
	// Announced says that an earlier entry has told followers of the end.
	Announced bool `json:"announced,omitempty"`
	// Signals has the Ref of each request whose signal the saga took.
	Signals []string `json:"signals,omitempty"`
}

// Lifecycle gives what the entry tells followers, if anything. It was stored at the time given.
func (entry *Entry) Lifecycle(stored time.Time) *protocol.Lifecycle {
	if f := entry.Finished; f != nil && !f.Nameless && !f.Announced {
		return &protocol.Lifecycle{
			Kind: protocol.LifecycleFinished, ID: f.Result.ID, Attempt: f.Result.Attempt, Outcome: f.Result.Outcome, Time: stored,
		}
	}
	return entry.Raises
}
