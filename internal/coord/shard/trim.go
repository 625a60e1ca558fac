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

// replaySlack is how many bytes a replay may read before unfinished work is moved forward to shorten the replay.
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

// trimJournal removes expired entries. It moves the unfinished work that is in the way to the journal's end, a little
// at a time, and removes the old entries before it moves more. So each piece of work is stored once, and trimming needs
// little space.
func (o *owner) trimJournal() error {
	expired, err := o.journal.FirstSince(o.term, o.cutoff())
	unneeded := expired
	if err == nil && o.monitor.full.Load() != nil {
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

// moveForward rewrites some of the overdue work at the journal's end, and reports whether the start of a replay has
// moved.
func (o *owner) moveForward(expired uint64) (moved bool) {
	const least, most, parts = 64 << 10, 4 << 20, 64
	before := int64(-1)
	o.step(func(time.Time) {
		budget, slack := int64(most), int64(replaySlack)
		if o.usage.Limit > 0 {
			budget = int64(min(max(o.usage.Limit/parts, least), most))
		}
		if o.usage.Share() >= 0.5 {
			// Make no copies just to shorten a replay. They free no space until the retention time has passed.
			slack = 0
		}
		o.liveLock.Lock()
		defer o.liveLock.Unlock()
		if overdue := o.live.Overdue(expired, slack, budget); len(overdue) > 0 && o.appendsKeepUp() {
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

// appendsKeepUp reports whether no append has been in flight for longer than the link timeout. The caller holds the
// lock.
func (o *owner) appendsKeepUp() bool {
	return o.appending.IsZero() || time.Since(o.appending) <= o.Engine.LinkTimeout
}

// awaitStored wakes the journal's writer and waits until all entries so far are stored. It returns false if the context
// has ended.
func (o *owner) awaitStored(ctx context.Context) bool {
	o.lock.Lock()
	defer o.lock.Unlock()
	o.appendSoon(true)
	target := o.stored + uint64(o.unstored) //nolint:gosec // The count is not negative.
	for o.stored < target && ctx.Err() == nil {
		o.lock.Unlock()
		backoff.Wait(ctx, time.Millisecond)
		o.lock.Lock()
	}
	return ctx.Err() == nil
}

// cutoff returns the time before which entries have expired. The margin covers a difference between this clock and the
// server's.
func (s *Shard) cutoff() time.Time { return time.Now().Add(-s.Engine.Retention - s.Engine.Retention/8) }

// firstWithResult returns the sequence of the first frame, at or after from, that has a result or an event. The frames
// before that frame need not be kept for the retention time.
func firstWithResult(ctx context.Context, journal *jetstream.Journal, from uint64) (uint64, error) {
	_, last, err := journal.Bounds(ctx)
	frames, errNeeded := journal.Follow(max(1, from)), errors.New("it is needed")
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

// makeRoom trims a journal that may be too full for a claim. An earlier release could fill the journal with copies of
// entries.
func (s *Shard) makeRoom(ctx context.Context, r *replayer, checkpoint uint64) error {
	expired, err := r.journal.FirstSince(ctx, s.cutoff())
	if err == nil {
		expired, err = firstWithResult(ctx, r.journal, expired)
	}
	below := min(expired, checkpoint)
	if err == nil && below > r.checkpoint && r.identity != "" {
		err = r.journal.NoteCheckpoint(ctx, r.identity, below)
	}
	if err != nil {
		return err
	}
	return r.journal.Purge(ctx, below)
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
