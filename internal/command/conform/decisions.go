package conform

import (
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// These checks are of duties 8 and 9: applying decisions, and waiting for them.

// askAfter is how long a branch waits before it sends a resync.
const askAfter = 3 * time.Second

var decisions = []protocol.Kind{protocol.KindCommit, protocol.KindRollback, protocol.KindAsk, protocol.KindCompensate}

func endsPrepared(t *trial) {
	for _, ending := range []struct {
		decision, opposite protocol.Kind
		stored             answer
		total              int64
	}{
		{protocol.KindCommit, protocol.KindRollback, committed, amount},
		{protocol.KindRollback, protocol.KindCommit, rolledBack, 0},
	} {
		b := t.branch()
		t.ask(b, b.work(protocol.KindPrepare, opAdd), yes)
		for _, kind := range []protocol.Kind{ending.decision, ending.decision, ending.opposite} {
			t.ask(b, b.record(kind), ending.stored)
		}
		t.counts(b, ending.total)
	}
}

func reportsCommits(t *trial) {
	b := t.branch()
	t.ask(b, b.work(protocol.KindHandoff, opAdd), committed)
	t.ask(b, b.record(protocol.KindAsk), committed.with(amount))
	t.ask(b, b.record(protocol.KindRollback), committed)
	t.ask(b, b.record(protocol.KindCommit), committed)
	t.counts(b, amount)
}

func dropsOpen(t *trial) {
	for _, kind := range []protocol.Kind{protocol.KindRollback, protocol.KindAsk} {
		b, next := t.branch(), t.branch()
		t.call(b, amount)
		t.ask(b, b.record(kind), rolledBack)
		t.ask(b, b.work(protocol.KindHandoff), rolledBack)
		// Its lock is free, and its work is gone.
		next.counter = b.counter
		t.ask(next, next.work(protocol.KindStep, opAdd), committed.with(amount))
	}
}

func barsLateWork(t *trial) {
	for _, kind := range decisions {
		b := t.branch()
		t.ask(b, b.decision(kind), rolledBack)
		t.doesNoWork(b, rolledBack)
	}
}

// doesNoWork sends every kind of work to a branch that is barred or stale.
func (t *trial) doesNoWork(b *branch, expected answer) {
	t.ask(b, b.work(protocol.KindStep, opAdd), expected)
	t.ignores(b, b.work(protocol.KindCall, opAdd), b.work(protocol.KindHandoff, opAdd), expected)
	if t.declared.CanPrepare {
		t.ask(b, b.work(protocol.KindPrepare, opAdd), no.because(protocol.ReasonInterrupted))
	}
	t.counts(b, 0)
}

func compensatesOnce(t *trial) {
	b := t.branch()
	compensate := b.decision(protocol.KindCompensate)
	if done := t.ask(b, b.work(protocol.KindStep, opAdd), committed.withTotal()); t.going() {
		compensate.Calls[0].Result = done.Results[0]
	}
	for range 2 {
		t.ask(b, compensate, undone)
		t.counts(b, 0)
	}
	t.ask(b, b.work(protocol.KindStep, opAdd), rolledBack)
	t.counts(b, 0)

	// These copies lack the result, as when the step's ack was lost.
	b = t.branch()
	t.ask(b, b.work(protocol.KindStep, opAdd), committed)
	t.flood(b, b.decision(protocol.KindCompensate))
	t.ask(b, b.decision(protocol.KindCompensate), undone)
	t.counts(b, 0)

	// One without calls says that an operator has undone the step.
	b = t.branch()
	t.ask(b, b.work(protocol.KindStep, opAdd), committed)
	t.ask(b, b.work(protocol.KindCompensate), rolledBack)
	t.ask(b, b.decision(protocol.KindCompensate), rolledBack)
	t.counts(b, amount)
}

func settlesRaces(t *trial) {
	for range 4 {
		b := t.branch()
		t.flood(b, b.work(protocol.KindStep, opAdd), b.decision(protocol.KindCompensate))
		t.ask(b, b.decision(protocol.KindCompensate), rolledBack)
		t.eventually(b, b.work(protocol.KindStep, opAdd), rolledBack)
		t.counts(b, 0)
	}
}

// staysInDoubt leaves one branch without a word until its timeout has passed, and tells another that the journal does not know it.
func staysInDoubt(t *trial) {
	silent, disowned, from := t.branch(), t.branch(), t.now()
	prepare := silent.work(protocol.KindPrepare, opAdd)
	prepare.TimeoutMillis = 2000
	t.ask(silent, prepare, yes)
	t.ask(disowned, disowned.work(protocol.KindPrepare, opAdd), yes)
	pending := disowned.record(protocol.KindPending)
	pending.Reason = &protocol.Reason{Code: protocol.ReasonJournalMismatch, Message: "coord conform tests that the branch stays in doubt"}
	t.tell(disowned, pending)
	for range 2 {
		var resync protocol.Record
		resync, from = t.resync(silent, from)
		t.require(resync.Position.Epoch == t.epoch, "a resync with a position of epoch "+t.epoch, show(resync))
	}
	t.counts(silent, 0)
	t.counts(disowned, 0)
	t.ask(silent, silent.record(protocol.KindCommit), committed)
	t.ask(disowned, disowned.record(protocol.KindCommit), committed)
	t.counts(silent, amount)
	t.counts(disowned, amount)
}

func asksAboutOpen(t *trial) {
	b, from := t.branch(), t.now()
	t.call(b, amount)
	if !t.going() {
		return
	}
	if resync, _ := t.await(t.ctx, from, askAfter+t.AnswerTimeout, b.isResync); resync.Kind != "" {
		t.require(resync.Session == b.session, "a resync with the branch's session", show(resync))
		return
	}
	gaveUp := rolledBack
	gaveUp.text += ", as no resync came for the open branch"
	t.ask(b, b.work(protocol.KindHandoff), gaveUp)
}
