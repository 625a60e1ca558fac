package engine

import (
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
)

// checkpointer writes all that is unfinished again, a little at a time, between
// the entries of live work. Each entry replaces what came before it, so a replay
// that starts at the checkpoint has the full state when it reaches the end.
type checkpointer struct {
	// started is the gate before the last checkpoint, and replayed counts the entries since one of an earlier owner.
	started  kernel.Gate
	replayed int
	last     time.Time
	running  bool
	// rest gives the entries still to write. One gives nil if its subject has finished.
	rest []func() *format.Entry
}

const checkpointBatch = 128

func (e *Engine) continueCheckpoint() {
	c := &e.checkpoint
	if !c.running {
		// Waiting for twice the live state keeps the cost in proportion to the work.
		entries := c.replayed + int(e.k.Written()-c.started) //nolint:gosec // No term has that many.
		if entries < max(e.k.Config.CheckpointEvery, 3*(e.k.Unfinished+e.jobs.Count())) {
			return
		}
		e.startCheckpoint()
	}
	for len(c.rest) > 0 && e.k.IsDurable(max(e.k.Written()+1, checkpointBatch)-checkpointBatch) {
		if entry := c.rest[0](); entry != nil {
			e.k.Write(entry)
		}
		c.rest = c.rest[1:]
	}
	if len(c.rest) == 0 {
		e.k.Write(&format.Entry{Kind: format.EntryCheckpointEnd})
		c.running, c.rest = false, nil
	}
	e.k.Hurry()
}

func (e *Engine) startCheckpoint() {
	e.checkpoint = checkpointer{
		started: e.k.Written(), last: e.k.Now, running: true,
		rest: slices.Concat(e.jobs.Snapshot(), e.transactions.Snapshot(), e.sagas.Snapshot()),
	}
	e.k.Write(&format.Entry{Kind: format.EntryCheckpoint, History: e.k.History().Clone()})
}
