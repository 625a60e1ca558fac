package shard

import (
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// relay publishes the lifecycle events that follow from the journal. It keeps those of this term in
// memory, and reads any others back from the journal, so none is lost with an owner.
type relay struct {
	wake chan struct{}

	mu    sync.Mutex
	queue []relayed
	bytes int
	// missed is the sequence up to which events are not in the queue.
	missed uint64
}

// relayed is the events of one frame of the journal. They are never longer than that frame.
type relayed struct {
	sequence uint64
	lines    []byte
}

const (
	maxRelayBytes = 16 << 20
	// relayPause keeps the events to a few forced writes a second.
	relayPause = 50 * time.Millisecond
)

func eventsOf(sequence uint64, entries []*format.Entry, stored time.Time) relayed {
	events := relayed{sequence: sequence}
	for _, entry := range entries {
		if event := entry.Lifecycle(stored); event != nil {
			events.lines, _ = codec.AppendLine(events.lines, event)
		}
	}
	return events
}

func (r *relay) add(sequence uint64, entries []*format.Entry) {
	events := eventsOf(sequence, entries, time.Now())
	if len(events.lines) == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.bytes += len(events.lines); r.bytes > maxRelayBytes {
		r.queue, r.bytes, r.missed = nil, 0, sequence
	} else {
		r.queue = append(r.queue, events)
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// take counts what it gives as missed, so that after a failure it is read from the journal.
func (r *relay) take() (queue []relayed, missed uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	queue, missed, r.queue, r.bytes = r.queue, r.missed, nil, 0
	if len(queue) > 0 {
		r.missed = queue[len(queue)-1].sequence
	}
	return queue, missed
}

func (o *owner) relayEvents() {
	for failures := 0; ; failures++ {
		err := o.relayUntilFailure()
		if failures%50 == 10 && o.term.Err() == nil {
			o.Logger.Warn("lifecycle events cannot be published, and are retried", "error", err)
		}
		if !backoff.Wait(o.term, 4*relayPause) {
			return
		}
	}
}

func (o *owner) relayUntilFailure() error {
	log, err := o.Link.OpenEventLog(o.term, o.number, o.claim.Identity, o.Engine.Retention, o.Storage)
	if err != nil {
		return err
	}
	first, last, err := o.journal.Bounds(o.term)
	if err != nil {
		return err
	}
	// The events are ahead only of a journal that was restored.
	out := eventFrame{owner: o, log: log, done: max(first-1, min(log.Covered, last))}
	for backoff.Wait(o.term, relayPause) {
		queue, missed := o.relay.take()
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
		case <-o.relay.wake:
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
		// Its events were published, and have expired.
		entries = nil
	}
	return f.add(eventsOf(frame.Sequence, entries, frame.Time))
}

func (f *eventFrame) add(events relayed) error {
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
