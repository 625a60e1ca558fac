package shard

import (
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// eventBuffer holds the lifecycle events of this term until they are published. Events follow from the journal, and the
// owner reads back any that are not in the buffer, so no event is lost with an owner.
type eventBuffer struct {
	wake chan struct{}

	mu    sync.Mutex
	queue []encodedEvents
	bytes int
	// missed is the sequence up to which events are not in the queue, and must be read from the journal.
	missed uint64
}

// encodedEvents has the events of one frame of the journal. They are never longer than that frame.
type encodedEvents struct {
	sequence uint64
	lines    []byte
}

const (
	maxBufferedEventBytes = 16 << 20
	// eventPause is the pause between appends of events, which limits the forced writes that events cost.
	eventPause = 50 * time.Millisecond
)

func eventsOf(sequence uint64, entries []*format.Entry, stored time.Time) encodedEvents {
	events := encodedEvents{sequence: sequence}
	for _, entry := range entries {
		if event := entry.Lifecycle(stored); event != nil {
			events.lines, _ = codec.AppendLine(events.lines, event)
		}
	}
	return events
}

func (b *eventBuffer) add(sequence uint64, entries []*format.Entry) {
	events := eventsOf(sequence, entries, time.Now())
	if len(events.lines) == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bytes += len(events.lines)
	if b.bytes > maxBufferedEventBytes {
		b.queue, b.bytes, b.missed = nil, 0, sequence
	} else {
		b.queue = append(b.queue, events)
	}
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// take empties the buffer, and returns its events and the earlier value of missed. The events then count as missed, so
// that they are read from the journal if publishing them fails.
func (b *eventBuffer) take() (queue []encodedEvents, missed uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	queue, missed, b.queue, b.bytes = b.queue, b.missed, nil, 0
	if len(queue) > 0 {
		b.missed = queue[len(queue)-1].sequence
	}
	return queue, missed
}

// publishEvents publishes lifecycle events until the term ends, and starts again after each failure.
func (o *owner) publishEvents() {
	for failures := 0; ; failures++ {
		err := o.publishEventsUntilFailure()
		if failures%50 == 10 && o.term.Err() == nil {
			o.Logger.Warn("lifecycle events cannot be published, and are retried", "error", err)
		}
		if !backoff.Wait(o.term, 4*eventPause) {
			return
		}
	}
}

func (o *owner) publishEventsUntilFailure() error {
	log, err := o.Link.OpenEventLog(o.term, o.number, o.claim.Identity, o.Engine.Retention, o.Storage)
	if err != nil {
		return err
	}
	first, last, err := o.journal.Bounds(o.term)
	if err != nil {
		return err
	}
	// The event log can be ahead of the journal only if the journal was restored.
	out := eventFrame{owner: o, log: log, done: max(first-1, min(log.Covered, last))}
	for backoff.Wait(o.term, eventPause) {
		queue, missed := o.events.take()
		err := o.journal.Follow(out.done+1).ReadTo(o.term, missed, out.addStored)
		for i := 0; i < len(queue) && err == nil; i++ {
			err = out.add(queue[i])
		}
		if err != nil {
			return err
		}
		if err := out.flush(); err != nil {
			return err
		}
		select {
		case <-o.events.wake:
		case <-o.term.Done():
		}
	}
	return o.term.Err()
}

// eventFrame gathers events into frames.
type eventFrame struct {
	owner *owner
	log   *jetstream.EventLog
	lines []byte
	// done is the sequence up to which events are in lines or published.
	done uint64
}

func (f *eventFrame) addStored(frame jetstream.JournalFrame) error {
	entries, err := decodeEntries(frame)
	if err != nil {
		return err
	}
	if time.Since(frame.Time) > f.owner.Engine.Retention {
		// The frame's events were published, and have expired.
		entries = nil
	}
	return f.add(eventsOf(frame.Sequence, entries, frame.Time))
}

func (f *eventFrame) add(events encodedEvents) error {
	if events.sequence <= f.done {
		return nil
	}
	if len(f.lines)+len(events.lines) > jetstream.MaxJournalFrameBytes {
		if err := f.flush(); err != nil {
			return err
		}
	}
	f.lines, f.done = append(f.lines, events.lines...), events.sequence
	return nil
}

func (f *eventFrame) flush() error {
	if len(f.lines) == 0 {
		return nil
	}
	lines := f.lines
	f.lines = f.lines[:0]
	return f.log.Append(f.owner.term, lines, f.done)
}
