package shard

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// idleAppend is how long entries that nothing waits for stay queued, so that they may share the forced write of a
// decision.
const idleAppend = 20 * time.Millisecond

// appendSoon wakes the journal's writer. The caller holds the lock.
func (o *owner) appendSoon(urgent bool) {
	o.urgent = o.urgent || urgent
	select {
	case o.appendNow <- struct{}{}:
	default:
	}
}

// appendAll runs the journal's group commit: one append is in flight at a time, and the entries that are queued
// meanwhile share the next append. It returns only when it can append no more, with the reason.
func (o *owner) appendAll() error {
	frame := o.claim
	idle := time.NewTimer(idleAppend)
	defer idle.Stop()
	for armed := true; ; {
		overdue := false
		select {
		case <-o.appendNow:
		case <-idle.C:
			overdue, armed = true, false
		case <-o.term.Done():
			return context.Cause(o.term)
		}
		// Goroutines that are ready to run may have entries for this frame.
		runtime.Gosched()
		entries, waiting := o.takePending(overdue)
		if waiting && !armed {
			idle.Reset(idleAppend)
			armed = true
		}
		if len(entries) > 0 {
			idle.Stop()
			armed = false
		}
		for len(entries) > 0 {
			count, err := o.fillFrame(&frame, entries)
			if err == nil {
				err = o.appendFrame(frame, entries[:count], count == len(entries))
			}
			if err != nil {
				return err
			}
			entries = entries[count:]
		}
	}
}

// takePending removes and returns the pending entries if they are urgent or overdue. Waiting says that entries are
// left.
func (o *owner) takePending(overdue bool) (entries []*format.Entry, waiting bool) {
	o.lock.Lock()
	defer o.lock.Unlock()
	if len(o.pending) > 0 && (o.urgent || overdue) {
		entries, o.pending, o.appending = o.pending, make([]*format.Entry, 0, len(o.pending)), time.Now()
	}
	o.urgent = false
	return entries, len(o.pending) > 0
}

// fillFrame fills the next frame with as many entries as fit, and returns their number.
func (o *owner) fillFrame(frame *jetstream.JournalFrame, entries []*format.Entry) (count int, err error) {
	o.liveLock.Lock()
	defer o.liveLock.Unlock()
	frame.Sequence++
	frame.Entries = frame.Entries[:0]
	for ; count < len(entries); count++ {
		grown, err := codec.AppendLine(frame.Entries, entries[count])
		if err == nil && len(grown) > jetstream.MaxJournalFrameBytes {
			if count > 0 {
				break
			}
			entries[0], grown, err = o.shrink(entries[0])
		}
		if err != nil {
			return 0, fmt.Errorf("encode a journal entry: %w", err)
		}
		o.live.Add(entries[count], frame.Sequence, len(grown)-len(frame.Entries))
		frame.Entries = grown
	}
	frame.Checkpoint = max(frame.Checkpoint, o.live.From())
	return count, nil
}

// shrink returns a form of the entry that fits in a frame, and its encoding. A rewritten copy that still does not fit
// is replaced with a barrier, and the original entry then stays in the journal.
func (o *owner) shrink(entry *format.Entry) (*format.Entry, []byte, error) {
	entry = entry.Shrunk()
	line, err := codec.AppendLine(nil, entry)
	switch {
	case err != nil || len(line) <= jetstream.MaxJournalFrameBytes:
		return entry, line, err
	case entry.Copy:
		return o.shrink(&format.Entry{Kind: format.EntryBarrier})
	}
	return nil, nil, fmt.Errorf("its %d bytes do not fit in a frame", len(line))
}

// appendFrame stores a frame, and then tells the archive and the engine. The argument last says that no further frame
// follows at once.
func (o *owner) appendFrame(frame jetstream.JournalFrame, entries []*format.Entry, last bool) error {
	if o.crashesAt(entries, false) {
		return fault.ErrCrashed
	}
	if err := o.journal.Append(o.term, frame); err != nil {
		return err
	}
	if o.crashesAt(entries, true) {
		return fault.ErrCrashed
	}
	o.events.add(frame.Sequence, entries)
	if o.monitor.full.Load() != nil {
		o.monitor.spend(len(frame.Entries))
	}
	o.step(func(now time.Time) {
		o.checkpoint, o.appending, o.unstored = frame.Checkpoint, now, o.unstored-len(entries)
		o.stored += uint64(len(entries))
		if last {
			o.appending = time.Time{}
		}
		o.archive.Add(entries, o.sighting(frame), now)
		o.engine.Durable(now, entries, frame.Sequence)
	})
	return nil
}

// crashesAt reports whether a test's fault hook asks for a crash before the entries are stored, or after if stored is
// set.
func (o *owner) crashesAt(entries []*format.Entry, stored bool) bool {
	if o.fault == nil {
		return false
	}
	for _, entry := range entries {
		var before, after fault.Point
		switch {
		case entry.Kind == format.EntryFinished && !entry.Finished.Nameless:
			before = fault.BeforeFinish
		case entry.Saga != nil && entry.Saga.Start != nil && !entry.Copy:
			before, after = fault.BeforeStart, fault.AfterStart
		case entry.Saga != nil && entry.Saga.Start == nil:
			before, after = fault.BeforeDecision, fault.AfterDecision
		case entry.Tx != nil && entry.Tx.Decision != "":
			before, after = fault.BeforeDecision, fault.AfterDecision
		case entry.Tx != nil && entry.Tx.State == protocol.StateLastAgentPending:
			before, after = fault.BeforeHandoff, fault.AfterHandoff
		}
		if stored {
			before = after
		}
		if before != "" && o.fault(before) {
			return true
		}
	}
	return false
}
