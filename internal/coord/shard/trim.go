package shard

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// replaySlack is how many bytes a replay may take before unfinished work is moved forward to shorten it.
const replaySlack = 8 << 20

// keepTrimmed removes what has expired from the journal, and what has been read from the agents' streams.
func (o *owner) keepTrimmed() {
	for backoff.Wait(o.term, min(5*time.Second, o.Engine.Retention/4)) {
		err := errors.Join(o.trimAgents(), o.trimJournal())
		if jetstream.IsGone(err) {
			o.end(errDiverged)
		} else if err != nil && o.term.Err() == nil {
			o.Logger.Warn("trimming failed, and will be tried again", "error", err)
		}
	}
}

// trimJournal moves the unfinished work that is in the way to the journal's end, a little at a time, and
// removes its old entries before it moves more. So each is stored once, and trimming needs little room.
func (o *owner) trimJournal() error {
	expired, err := o.journal.FirstSince(o.term, o.cutoff())
	unneeded := expired
	if err == nil && o.gauge.full.Load() != nil {
		unneeded, err = firstWithResult(o.term, o.journal, expired)
	}
	for moved := true; err == nil && moved; moved = o.moveForward(expired) {
		o.lock.Lock()
		checkpoint := o.checkpoint
		o.lock.Unlock()
		err = o.journal.Purge(o.term, min(checkpoint, unneeded))
	}
	return err
}

// moveForward reports whether the start of a replay has moved.
func (o *owner) moveForward(expired uint64) (moved bool) {
	const least, most, parts = 64 << 10, 4 << 20, 64
	before := int64(-1)
	o.step(func(time.Time) {
		budget, slack := int64(most), int64(replaySlack)
		if o.store.Limit > 0 {
			budget = int64(min(max(o.store.Limit/parts, least), most))
		}
		if o.store.Share() >= 0.5 {
			// Those copies free nothing until the retention time has passed.
			slack = 0
		}
		o.liveLock.Lock()
		defer o.liveLock.Unlock()
		if overdue := o.live.Overdue(expired, slack, budget); len(overdue) > 0 && o.appendsFlow() {
			before = o.live.Offset()
			o.engine.Rewrite(overdue)
		}
	})
	ctx, cancel := context.WithTimeout(o.term, o.Engine.LinkTimeout)
	defer cancel()
	if before < 0 || !o.awaitStored(ctx) {
		return false
	}
	o.liveLock.Lock()
	defer o.liveLock.Unlock()
	return o.live.Offset() > before
}

// appendsFlow is false while an append is overdue. The caller holds the lock.
func (o *owner) appendsFlow() bool {
	return o.appending.IsZero() || time.Since(o.appending) <= o.Engine.LinkTimeout
}

// awaitStored has the entries so far appended, and reports whether they were before the context ended.
func (o *owner) awaitStored(ctx context.Context) bool {
	o.lock.Lock()
	defer o.lock.Unlock()
	o.appendSoon(true)
	for target := o.stored + uint64(o.unstored); o.stored < target && ctx.Err() == nil; o.lock.Lock() { //nolint:gosec // It is not negative.
		o.lock.Unlock()
		backoff.Wait(ctx, time.Millisecond)
	}
	return ctx.Err() == nil
}

// cutoff is the start of the retention time. The margin covers a difference between this clock and the server's.
func (s *Shard) cutoff() time.Time { return time.Now().Add(-s.Engine.Retention - s.Engine.Retention/8) }

// firstWithResult gives the first frame, from the young one on, that has a result or an event. Those before
// it need not stay for the retention time.
func firstWithResult(ctx context.Context, journal *jetstream.Journal, young uint64) (uint64, error) {
	_, last, err := journal.Bounds(ctx)
	frames, errNeeded := journal.Follow(max(1, young)), errors.New("it is needed")
	if err == nil {
		err = frames.ReadTo(ctx, last, func(frame jetstream.JournalFrame) error {
			entries, err := decodeEntries(frame)
			if slices.ContainsFunc(entries, func(entry *format.Entry) bool { return entry.Finished != nil || entry.Raises != nil }) {
				return errNeeded
			}
			return err
		})
	}
	if errors.Is(err, errNeeded) {
		err = nil
	}
	return frames.Next, err
}

// makeRoom trims a journal that may be too full for a claim. An earlier release could fill it with copies.
func (s *Shard) makeRoom(ctx context.Context, f *follower, checkpoint uint64) error {
	expired, err := f.journal.FirstSince(ctx, s.cutoff())
	if err == nil {
		expired, err = firstWithResult(ctx, f.journal, expired)
	}
	below := min(expired, checkpoint)
	if err == nil && below > f.checkpoint && f.identity != "" {
		err = f.journal.NoteCheckpoint(ctx, f.identity, below)
	}
	if err != nil {
		return err
	}
	return f.journal.Purge(ctx, below)
}

func (o *owner) trimAgents() (err error) {
	if o.number != 0 {
		return nil
	}
	for _, a := range o.Registry.Agents() {
		backlog, trimErr := o.Link.TrimAgent(o.term, a.Name)
		o.step(func(time.Time) {
			if link := o.agents[a.Name]; link != nil && trimErr == nil {
				link.backlog = backlog
			}
		})
		if !jetstream.IsGone(trimErr) {
			err = errors.Join(err, trimErr)
		}
	}
	return err
}
