package engine

import (
	"cmp"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Claim returns the entry with which an owner starts its term. The driver passes a random identity and a random epoch,
// and sets the entry's time. The identity is used only if the journal has none yet.
func (e *Engine) Claim(identity, epoch string) *format.Entry {
	return &format.Entry{Kind: format.EntryClaim, Journal: cmp.Or(e.k.Journal(), identity), Epoch: epoch}
}

// Replay applies an entry that is stored at the given sequence.
func (e *Engine) Replay(entry *format.Entry, sequence uint64) error {
	history := e.k.History()
	switch {
	case entry.Kind == format.EntryClaim:
		history.Claim(entry.Journal, protocol.Position{Epoch: entry.Epoch, Sequence: sequence}, entry.Millis)
	case entry.Kind == format.EntryWatermark:
		history.Floor = max(history.Floor, entry.Floor)
	case entry.Kind == format.EntryBarrier, entry.Kind == format.EntryCheckpointEnd:
	case (entry.Kind == format.EntryHistory || entry.Kind == format.EntryCheckpoint) && entry.History != nil:
		*history = *entry.History.Clone()
	case entry.Kind == format.EntryTx && entry.Tx != nil:
		e.transactions.Replay(entry.Tx)
	case (entry.Kind == format.EntrySaga || entry.Kind == format.EntrySaga2) && entry.Saga != nil:
		if err := e.sagas.Replay(entry.Saga); err != nil {
			return fmt.Errorf("the journal at sequence %d: %w", sequence, err)
		}
	case entry.Kind == format.EntryJob && entry.Job != nil:
		e.jobs.Replay(entry.Job)
	case entry.Kind == format.EntryFinished && entry.Finished != nil:
		e.remove(entry.Finished.Result.Attempt)
	default:
		return fmt.Errorf("the journal has an entry of kind %q at sequence %d, which this release cannot read", entry.Kind, sequence)
	}
	return nil
}

// Durable records that the entries are stored, the last of them at this sequence. The driver must pass entries in the
// order in which Take returned them.
func (e *Engine) Durable(now time.Time, entries []*format.Entry, sequence uint64) {
	e.k.Now = now
	e.k.Durable(len(entries), sequence)
	for _, entry := range entries {
		if entry.Kind == format.EntryFinished {
			e.remove(entry.Finished.Result.Attempt)
		}
	}
}

// Rewrite journals the whole present state of each subject, so that the subject's earlier entries are no longer needed.
func (e *Engine) Rewrite(subjects []format.Subject) {
	for _, subject := range subjects {
		entry := &format.Entry{Kind: format.EntryHistory}
		switch subject.Kind {
		case format.EntryJob:
			entry = e.jobs.Entry(subject.Name)
		case format.EntryTx:
			entry = e.transactions.Entry(subject.Name)
		case format.EntrySaga:
			entry = e.sagas.Entry(subject.Name)
		default:
			entry.History = e.k.History().Clone()
		}
		if entry != nil {
			entry.Copy = true
			e.k.Write(entry)
		}
	}
}

// Leave journals that this owner is shutting down cleanly.
func (e *Engine) Leave(now time.Time) {
	e.k.Write(&format.Entry{Kind: format.EntryBarrier, Millis: now.UnixMilli()})
}

func (e *Engine) remove(attempt string) {
	e.sagas.Remove(attempt)
	e.transactions.Remove(attempt)
}
