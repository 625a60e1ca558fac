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

// idleAppend is how long entries that nothing waits for stay queued, in the hope of
// sharing the forced write of a decision.
const idleAppend = 20 * time.Millisecond

// appendSoon wakes the journal's writer. The caller holds the lock.
func (o *owner) appendSoon(urgent bool) {
	o.urgent = o.urgent || urgent
	select {
	case o.appendNow <- struct{}{}:
	default:
	}
}

// appendAll is the journal's group commit: one append in flight, and what queues meanwhile
// shares the next. It returns the reason why it can append no more.
func (o *owner) appendAll() error {
	frame := o.claim
	var started uint64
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
		entries, waiting := o.takeQueue(overdue)
		if waiting && !armed {
			idle.Reset(idleAppend)
			armed = true
		}
		if len(entries) > 0 {
			idle.Stop()
			armed = false
		}
		for len(entries) > 0 {
			count, err := fillFrame(&frame, entries, &started)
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

func (o *owner) takeQueue(overdue bool) (entries []*format.Entry, waiting bool) {
	o.lock.Lock()
	defer o.lock.Unlock()
	if len(o.queue) > 0 && (o.urgent || overdue) {
		entries, o.queue, o.appending = o.queue, make([]*format.Entry, 0, len(o.queue)), time.Now()
	}
	o.urgent = false
	return entries, len(o.queue) > 0
}

// fillFrame makes the next frame from as many entries as fit. Started is the sequence of
// the checkpoint that is being written.
func fillFrame(frame *jetstream.JournalFrame, entries []*format.Entry, started *uint64) (int, error) {
	frame.Sequence++
	frame.Entries = frame.Entries[:0]
	for i, entry := range entries {
		grown, err := codec.AppendLine(frame.Entries, entry)
		if err != nil {
			return 0, fmt.Errorf("encode a journal entry: %w", err)
		}
		if len(grown) > jetstream.MaxJournalFrameBytes {
			if i == 0 {
				return 0, fmt.Errorf("a journal entry of %d bytes does not fit in a frame", len(grown))
			}
			return i, nil
		}
		frame.Entries = grown
		switch entry.Kind {
		case format.EntryCheckpoint:
			*started = frame.Sequence
		case format.EntryCheckpointEnd:
			frame.Checkpoint = *started
		}
	}
	return len(entries), nil
}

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
	o.relay.add(frame.Sequence, entries)
	o.step(func(now time.Time) {
		o.checkpoint, o.appending = frame.Checkpoint, now
		if last {
			o.appending = time.Time{}
		}
		o.archive.Add(entries, o.sighting(frame), now)
		o.engine.Durable(now, entries, frame.Sequence)
	})
	return nil
}

func (o *owner) crashesAt(entries []*format.Entry, stored bool) bool {
	if o.fault == nil {
		return false
	}
	for _, entry := range entries {
		var before, after fault.Point
		switch {
		case entry.Kind == format.EntryFinished && !entry.Finished.Nameless:
			before = fault.BeforeFinish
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
