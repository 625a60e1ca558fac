package engine

import (
	"fmt"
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
	// EntryFinished moves a transaction from memory to the archive.
	EntryFinished EntryKind = "finished"
	// EntryWatermark raises the floor of future attempts.
	EntryWatermark EntryKind = "watermark"
	// EntryHistory replaces the history.
	EntryHistory EntryKind = "history"
	// EntryCheckpoint is an EntryHistory after which all that is unfinished is written
	// again. Once EntryCheckpointEnd is stored, a replay may start at it.
	EntryCheckpoint    EntryKind = "checkpoint"
	EntryCheckpointEnd EntryKind = "checkpoint_end"
)

// Entry is one line of the journal. Nothing changes it after the engine made it.
type Entry struct {
	Kind    EntryKind `json:"kind"`
	Journal string    `json:"journal,omitempty"`
	Epoch   string    `json:"epoch,omitempty"`
	// Millis is the time of a claim, in Unix milliseconds.
	Millis   int64      `json:"ms,omitempty"`
	Floor    int64      `json:"floor,omitempty"`
	History  *history   `json:"history,omitempty"`
	Tx       *TxState   `json:"tx,omitempty"`
	Job      *JobState  `json:"job,omitempty"`
	Saga     *SagaEntry `json:"saga,omitempty"`
	Finished *Finished  `json:"finished,omitempty"`
	// Raises is set where the entry says that something is stuck or damaged.
	Raises *protocol.Lifecycle `json:"raises,omitempty"`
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
}

// Lifecycle gives what the entry tells followers, if anything. It was stored at the time given.
func (entry *Entry) Lifecycle(stored time.Time) *protocol.Lifecycle {
	if f := entry.Finished; f != nil && !f.Nameless && !f.Announced {
		return &protocol.Lifecycle{Kind: protocol.LifecycleFinished, ID: f.Result.ID, Attempt: f.Result.Attempt, Outcome: f.Result.Outcome, Time: stored}
	}
	return entry.Raises
}

// Claim makes the entry with which an owner starts. The epoch is random. So is the
// identity, which is used only if the journal has none yet. The driver adds the time.
func (e *Engine) Claim(identity, epoch string) *Entry {
	if e.history.Journal != "" {
		identity = e.history.Journal
	}
	return &Entry{Kind: EntryClaim, Journal: identity, Epoch: epoch}
}

// Replay applies an entry that is stored at the given sequence.
func (e *Engine) Replay(entry *Entry, sequence uint64) error {
	switch {
	case entry.Kind == EntryClaim:
		e.history.claim(entry.Journal, protocol.Position{Epoch: entry.Epoch, Sequence: sequence}, entry.Millis)
	case entry.Kind == EntryWatermark:
		e.history.Floor = max(e.history.Floor, entry.Floor)
	case entry.Kind == EntryBarrier, entry.Kind == EntryCheckpointEnd:
	case (entry.Kind == EntryHistory || entry.Kind == EntryCheckpoint) && entry.History != nil:
		e.history = *entry.History.clone()
	case entry.Kind == EntryTx && entry.Tx != nil:
		e.restore(entry.Tx)
	case entry.Kind == EntrySaga && entry.Saga != nil:
		if err := e.restoreSaga(entry.Saga); err != nil {
			return fmt.Errorf("the journal at sequence %d: %w", sequence, err)
		}
	case entry.Kind == EntryJob && entry.Job != nil:
		e.job(entry.Job.Name).JobState = *entry.Job
		e.names.raise(attemptMillis(entry.Job.Run) + 1)
	case entry.Kind == EntryFinished && entry.Finished != nil:
		e.remove(entry.Finished.Result.Attempt)
	default:
		return fmt.Errorf("the journal has an entry of kind %q at sequence %d, which this release cannot read", entry.Kind, sequence)
	}
	if entry.Kind == EntryCheckpoint {
		e.checkpoint.entries = 0
	}
	e.checkpoint.entries++
	return nil
}

func (e *Engine) restore(state *TxState) {
	e.remove(state.Attempt)
	t := &Tx{TxState: *state.clone(), journalled: true}
	e.names.raise(attemptMillis(t.Attempt) + 1)
	e.insert(t)
	e.countJobCommit(t)
}

// journal writes the transaction, and holds its later effects until that is durable.
func (e *Engine) journal(t *Tx) {
	t.journalled = true
	t.gate = e.write(&Entry{Kind: EntryTx, Tx: t.clone()})
}
