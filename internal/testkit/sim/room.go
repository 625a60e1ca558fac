package sim

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
)

// room is the store that holds the journal. Other users of it take room while the storm lasts.
type room struct {
	// limit is zero in most runs.
	limit, others int64
	// trimmed counts the frames that have been removed.
	trimmed int
}

func (w *world) free() int64 {
	if w.stormy() {
		return w.limit - w.others - w.journalBytes()
	}
	return w.limit - w.journalBytes()
}

func (w *world) journalBytes() (bytes int64) {
	for _, f := range w.journal[w.trimmed:] {
		bytes += f.bytes
	}
	return bytes
}

// crowd has the others take some or all of what is free.
func (w *world) crowd() {
	w.others = 0
	w.others = max(0, w.free()-pick(w, 0, w.limit/20, w.limit/7, w.limit))
	if w.stormy() {
		w.after(w.upTo(time.Second), w.crowd)
	}
}

// follow passes a frame's entries to the coordinator's [format.Live], and gives their size where that matters.
func (c *coordinator) follow(entries []*format.Entry, sequence uint64) (bytes int64) {
	for _, entry := range entries {
		var line []byte
		if c.limit > 0 {
			line, _ = codec.Encode(entry)
		}
		c.live.Add(entry, sequence, 1+len(line))
		bytes += int64(len(line))
	}
	return bytes
}

func (c *coordinator) readStore() {
	if c.limit > 0 {
		c.engine.SetStore(kernel.Store{
			Limit: c.limit, Free: c.free(),
			Expiring: c.journalBytes() - c.live.Bytes(), DurableBytes: c.engine.DurableBytes(),
		})
	}
}

// maintain reads the store, trims the journal, and moves unfinished work to its end, as package shard does.
func (c *coordinator) maintain() {
	if c.down || c.script != nil || (!c.expiring && !c.moving) {
		return
	}
	expired := c.trimmed
	for expired < len(c.journal) && c.now-c.journal[expired].stored > c.retention() {
		expired++
	}
	// A deposed owner trims too, by what it knows.
	for ; c.trimmed < min(expired, int(c.checkpoint)-1); c.trimmed++ { //nolint:gosec // A run has a few hundred frames.
		c.journal[c.trimmed].entries = nil
	}
	if c.moving && c.stormy() {
		expired = c.random.IntN(len(c.journal) + 1)
	}
	c.step(func(time.Time) {
		c.readStore()
		if !c.appending {
			c.engine.Rewrite(c.live.Overdue(uint64(expired+1), 0, pick[int64](c.world, 1, 1<<10))) //nolint:gosec // It is positive.
		}
	})
	c.after(c.upTo(linkTimeout), c.maintain)
}
