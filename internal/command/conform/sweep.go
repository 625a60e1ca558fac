package conform

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// These checks are of duty 10. Branches that are made later have later attempts.

// sweep puts the watermark at a branch's attempt, with the record that the agent declares.
func (t *trial) sweep(mark *branch, keep ...*branch) {
	if !t.declared.Keeps {
		watermark := protocol.Record{Kind: protocol.KindWatermark, BranchKey: mark.key}
		watermark.Branch = ""
		t.tell(mark, watermark)
		return
	}
	b := t.sibling(mark)
	sweep := b.record(protocol.KindSweep)
	for _, kept := range keep {
		sweep.Keep = append(sweep.Keep, kept.key.Attempt)
	}
	t.ask(b, sweep, answer{"an ack", isAck})
}

// raiseWatermark sweeps all attempts so far, and waits until that holds. A watermark has no
// reply, so it probes with new branches of an old attempt.
func (t *trial) raiseWatermark() (mark *branch) {
	old, mark := t.branchAt(sweptShard), t.branchAt(sweptShard)
	t.sweep(mark)
	for deadline := time.Now().Add(t.AnswerTimeout); t.going(); backoff.Wait(t.ctx, 2*retryAfter) {
		probe, expected := t.sibling(old), noOutcome
		if !t.declared.Keeps && time.Now().Before(deadline) {
			expected = noOutcome.or(committed)
		}
		if noOutcome.fits(t.ask(probe, probe.work(protocol.KindStep, opRead), expected)) {
			break
		}
	}
	return mark
}

func sweepsMarkers(t *trial) {
	lower, done, late, otherShard := t.branchAt(sweptShard), t.branchAt(sweptShard), t.branchAt(sweptShard), t.branch()
	t.ask(done, done.work(protocol.KindStep, opAdd), committed)
	mark := t.raiseWatermark()
	t.eventually(done, done.work(protocol.KindStep, opAdd), noOutcome)
	t.counts(done, amount)
	// A watermark that comes late must not lower the stored one.
	t.sweep(lower)
	for _, kind := range decisions {
		t.ask(late, late.decision(kind), noOutcome)
	}
	t.doesNoWork(late, noOutcome)
	for _, b := range []*branch{t.sibling(mark), otherShard} {
		t.ask(b, b.work(protocol.KindStep, opAdd), committed.with(amount))
	}
}

func sweepsAroundDoubt(t *trial) {
	b := t.branchAt(sweptShard)
	t.ask(b, b.work(protocol.KindPrepare, opAdd), yes)
	t.raiseWatermark()
	// Once the branch has ended, a slow sweep may take its marker.
	t.ask(b, b.record(protocol.KindCommit), committed.or(noOutcome))
	t.counts(b, amount)
}

func keepsExceptions(t *trial) {
	kept, passed := t.branchAt(sweptShard), t.branchAt(sweptShard)
	t.ask(kept, kept.work(protocol.KindStep, opAdd), committed)
	t.sweep(t.branchAt(sweptShard), kept)
	// It is too late to make an exception of an attempt that the watermark has passed.
	t.sweep(t.branchAt(sweptShard), kept, passed)
	t.ask(passed, passed.work(protocol.KindStep, opAdd), noOutcome)

	next := t.sibling(kept)
	t.ask(next, next.work(protocol.KindStep, opAdd), committed.with(amount))
	t.ask(kept, kept.work(protocol.KindStep, opAdd), committed.with(amount))
	t.ask(kept, kept.decision(protocol.KindCompensate), undone)
	t.counts(kept, 0)

	t.sweep(t.branchAt(sweptShard))
	t.eventually(next, next.work(protocol.KindStep, opAdd), noOutcome)
	t.counts(next, amount)
}
