package engine

import (
	"maps"
	"slices"
	"time"
)

// checkpointer writes all that is unfinished again, a little at a time, between
// the entries of live work. Each entry replaces what came before it, so a replay
// that starts at the checkpoint has the full state when it reaches the end.
type checkpointer struct {
	// entries counts those since the last checkpoint started.
	entries int
	last    time.Time
	running bool
	// rest gives the entries still to write. One gives nil if its subject has finished.
	rest []func() *Entry
}

const checkpointBatch = 128

func (e *Engine) continueCheckpoint() {
	c := &e.checkpoint
	if !c.running {
		// Waiting for twice the live state keeps the cost in proportion to the work.
		if c.entries < max(e.config.CheckpointEvery, 3*(e.unfinished()+len(e.jobs))) {
			return
		}
		e.startCheckpoint()
	}
	for len(c.rest) > 0 && e.outbox.written-e.outbox.durable < checkpointBatch {
		if entry := c.rest[0](); entry != nil {
			e.write(entry)
		}
		c.rest = c.rest[1:]
	}
	if len(c.rest) == 0 {
		e.write(&Entry{Kind: EntryCheckpointEnd})
		c.running, c.rest = false, nil
	}
	e.outbox.ready.Urgent = true
}

func (e *Engine) startCheckpoint() {
	c := &e.checkpoint
	*c = checkpointer{last: e.now, running: true}
	e.write(&Entry{Kind: EntryCheckpoint, History: e.history.clone()})
	for _, name := range slices.Sorted(maps.Keys(e.jobs)) {
		c.rest = append(c.rest, e.jobs[name].entry)
	}
	for _, t := range e.transactions() {
		c.rest = append(c.rest, func() *Entry {
			if !t.journalled || t.archived {
				return nil
			}
			return &Entry{Kind: EntryTx, Tx: t.clone()}
		})
	}
	for _, s := range e.sortedSagas() {
		c.rest = append(c.rest, func() *Entry {
			if s.archived {
				return nil
			}
			return s.entry(true)
		})
	}
}
