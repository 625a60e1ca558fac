package conform

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// These checks are of duties 5 to 7: working once, lost work, and what is stored before it is said.

var onePhase = []protocol.Kind{protocol.KindStep, protocol.KindHandoff}

func repeatsOnePhase(t *trial) {
	for _, kind := range onePhase {
		b := t.branch()
		for range 3 {
			t.ask(b, b.work(kind, opAdd), committed.with(amount))
		}
		t.ignores(b, b.work(protocol.KindCall, opAdd), b.work(kind, opAdd), committed.with(amount))
		t.counts(b, amount)
	}
}

func repeatsPrepare(t *trial) {
	b := t.branch()
	prepare := b.work(protocol.KindPrepare, opAdd)
	t.ask(b, prepare, yes.with(amount))
	t.ask(b, prepare, yes.with(amount))
	t.ignores(b, b.work(protocol.KindCall, opAdd), prepare, yes.with(amount))
	t.ask(b, b.record(protocol.KindCommit), committed)
	t.ask(b, prepare, no.because(protocol.ReasonInterrupted))
	t.counts(b, amount)
}

// flood sends copies of the records to every consumer at once.
func (t *trial) flood(b *branch, records ...protocol.Record) {
	for _, replica := range slices.Repeat(append(t.replicaNames(), ""), 2) {
		b.replica = replica
		for _, r := range records {
			t.tell(b, r)
		}
	}
}

func worksOnceForCopies(t *trial) {
	for _, kind := range slices.Repeat(onePhase, 3) {
		b := t.branch()
		t.flood(b, b.work(kind, opAdd))
		t.ask(b, b.work(kind, opAdd), committed.with(amount))
		t.counts(b, amount)
	}
	if t.declared.CanPrepare {
		b, from := t.branch(), t.now()
		prepare := b.work(protocol.KindPrepare, opAdd)
		t.flood(b, prepare)
		// A replica that finds the branch prepared by another may vote no.
		cast, _ := t.await(t.ctx, from, repeatAfter, func(r protocol.Record) bool { return replyTo(prepare)(r) && yes.fits(r) })
		b.replica = cast.Replica
		t.eventually(b, prepare, yes.with(amount))
		t.ask(b, b.record(protocol.KindCommit), committed)
		t.counts(b, amount)
	}
}

func checksDatabase(t *trial) {
	if t.declared.Database == "" {
		t.skip("the agent declares no database")
	}
	b := t.branch()
	b.database = "another"
	t.ask(b, b.work(protocol.KindStep, opAdd), failure)
	t.counts(b, 0)
}

func continuesCalls(t *trial) {
	endings := []protocol.Kind{protocol.KindHandoff}
	if t.declared.CanPrepare {
		endings = append(endings, protocol.KindPrepare)
	}
	for _, ending := range endings {
		b := t.branch()
		first := t.call(b, amount)
		t.ask(b, first, returned.with(amount).and("the same session", func(r protocol.Record) bool { return r.Session == b.session }))
		second := t.call(b, 2*amount)
		t.ignores(b, first, second, returned.with(2*amount))
		if ending == protocol.KindPrepare {
			t.ask(b, b.work(ending), yes)
			t.ask(b, b.record(protocol.KindCommit), committed)
		} else {
			t.ask(b, b.work(ending), committed)
		}
		t.counts(b, 2*amount)
	}
}

func admitsLostWork(t *trial) {
	lost := func() *branch {
		b := t.branch()
		b.session, b.done = "lost", 1
		return b
	}
	b := lost()
	t.ask(b, b.work(protocol.KindPrepare), no.because(protocol.ReasonLostWork))
	b = lost()
	t.ask(b, b.work(protocol.KindCall, opAdd), anyReturn.because(protocol.ReasonLostWork))
	b = lost()
	t.ask(b, b.work(protocol.KindHandoff, opAdd), rolledBack.because(protocol.ReasonLostWork))
	t.counts(b, 0)

	// The transaction is there, and lacks a call.
	b = t.branch()
	t.call(b, amount)
	b.done++
	t.ask(b, b.work(protocol.KindHandoff), rolledBack.because(protocol.ReasonLostWork))
	t.ask(b, b.record(protocol.KindRollback), rolledBack)
	t.counts(b, 0)
}

func storesRefusals(t *trial) {
	for _, kind := range onePhase {
		b := t.branch()
		t.ask(b, b.work(kind, opRefuse), rolledBack.because(protocol.ReasonRefused))
		// The add stands for a copy that would succeed by now.
		t.ask(b, b.work(kind, opAdd), rolledBack.because(protocol.ReasonRefused))
		t.counts(b, 0)
	}
	b := t.branch()
	insisting := b.work(protocol.KindStep, opRefuse)
	insisting.Insist = true
	t.ask(b, insisting, failure)
	insisting.Calls = b.work(protocol.KindStep, opAdd).Calls
	t.ask(b, insisting, committed.with(amount))
}

func discardsFailures(t *trial) {
	b := t.branch()
	t.ask(b, b.work(protocol.KindStep, opFail), failure)
	t.counts(b, 0)
	// A failure settles nothing, so the next try may succeed.
	t.ask(b, b.work(protocol.KindStep, opAdd), committed.with(amount))

	b = t.branch()
	t.ask(b, b.work(protocol.KindHandoff, opAdd, opRefuse), rolledBack.because(protocol.ReasonRefused))
	t.counts(b, 0)
}

func votes(t *trial) {
	b := t.branch()
	t.ask(b, b.work(protocol.KindPrepare, opRead), readOnly.with(0).or(yes.with(0)))
	b = t.branch()
	bothWaves := b.work(protocol.KindPrepare, opRead)
	bothWaves.BothWaves = true
	t.ask(b, bothWaves, yes.with(0))

	b = t.branch()
	t.ask(b, b.work(protocol.KindPrepare, opRefuse), no.because(protocol.ReasonRefused))
	t.counts(b, 0)
	b = t.branch()
	t.ask(b, b.work(protocol.KindPrepare, opFail), failure.or(no.because(protocol.ReasonFailed)))
	t.counts(b, 0)
	b = t.branch()
	t.ask(b, b.work(protocol.KindPrepare, opAdd), yes.with(amount))
	t.counts(b, 0)
}
