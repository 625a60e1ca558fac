package conform

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// restartChecks share one restart. Each does its first half, and gives the second, which gets the
// place in the agent's records where the restart began. Recovery is first, as it must need no traffic.
// The open branch is last, as it may hold the only connection.
var restartChecks = []struct {
	check
	before func(*trial) (after func(from int))
}{
	{check{duty: dutyRecover, name: "asks about its prepared branches after a crash, and ends them either way", needs: prepares}, recovers},
	{check{duty: dutyForced, name: "reports a decision that it forced, until that is noted", needs: prepares}, reportsForced},
	{check{duty: dutyDurable, name: "has its markers after a crash", needs: markers}, keepsMarkers},
	{check{duty: dutySweep, name: "has its watermark after a crash", needs: markers}, keepsWatermark},
	{check{duty: dutyLostWork, name: "admits that a crash has lost an open branch", needs: markers}, losesOpen},
}

// tryAcrossRestart gives the error of a restart that failed, which says nothing about the agent's duties.
func (r *run) tryAcrossRestart(ctx context.Context) (err error) {
	var trials []*trial
	var halves []func(int)
	for _, c := range restartChecks {
		t := r.begin(ctx, c.check)
		if r.Restart == nil {
			t.skip("it needs --restart")
		}
		trials, halves = append(trials, t), append(halves, c.before(t))
	}
	if slices.ContainsFunc(trials, (*trial).going) {
		var from int
		from, err = r.restart(ctx)
		for i, t := range trials {
			t.sent = append(t.sent, "nothing, but the agent was restarted")
			if err != nil {
				t.skip("the restart failed")
			}
			halves[i](from)
		}
	}
	r.end(ctx, trials...)
	return err
}

// restart waits for a new replica, and gives the place after the last record of the old ones.
func (r *run) restart(ctx context.Context) (from int, err error) {
	old := r.replicaNames()
	// An interrupt must not leave the agent dead with branches prepared.
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.StartTimeout)
	defer cancel()
	if err := r.Restart(limited); err != nil {
		return 0, err
	}
	if !r.until(limited, r.StartTimeout, func() bool {
		maps.DeleteFunc(r.replicas, func(name string, _ *replica) bool { return slices.Contains(old, name) })
		from = slices.IndexFunc(r.received, func(record protocol.Record) bool { return !slices.Contains(old, record.Replica) })
		if from < 0 {
			from = len(r.received)
		}
		return len(r.replicas) > 0
	}) {
		return 0, fmt.Errorf("no new replica announced itself within %s of --restart, which must kill the agent and start it again",
			r.StartTimeout)
	}
	for _, b := range r.unsettled {
		b.replica = ""
	}
	return from, nil
}

func recovers(t *trial) func(int) {
	toCommit, toRollBack := t.branch(), t.branch()
	t.ask(toCommit, toCommit.work(protocol.KindPrepare, opAdd), yes)
	t.ask(toRollBack, toRollBack.work(protocol.KindPrepare, opAdd), yes)
	return func(from int) {
		first, _ := t.resync(toCommit, from)
		second, _ := t.resync(toRollBack, from)
		if first.Forced != nil || second.Forced != nil {
			return
		}
		t.ask(toCommit, toCommit.work(protocol.KindPrepare, opAdd), yes.with(amount).or(no.because(protocol.ReasonInterrupted)))
		t.counts(toCommit, 0)
		t.ask(toCommit, toCommit.record(protocol.KindCommit), committed)
		t.ask(toRollBack, toRollBack.record(protocol.KindRollback), rolledBack)
		t.counts(toCommit, amount)
		t.counts(toRollBack, 0)
	}
}

func reportsForced(t *trial) func(int) {
	b := t.branch()
	cast := t.ask(b, b.work(protocol.KindPrepare, opAdd), yes)
	return func(from int) {
		if !t.going() {
			return
		}
		first, _ := t.await(t.ctx, from, askAfter+t.AnswerTimeout, func(r protocol.Record) bool {
			return b.isResync(r) && (r.Forced != nil || cast.Reliable)
		})
		if first.Forced == nil {
			t.skip("the agent forced no decision at its restart")
			return
		}
		t.require(!cast.Reliable, "no forced decision after a vote with reliable", show(first))
		opposite, stored, total := protocol.KindCommit, rolledBack, int64(0)
		if first.Forced.Outcome == protocol.Committed {
			opposite, stored, total = protocol.KindRollback, committed, amount
		}
		reports := func(r protocol.Record) bool { return r.Forced != nil && r.Forced.Outcome == first.Forced.Outcome }
		t.ask(b, b.record(opposite), stored.and("the forced decision", reports))
		t.counts(b, total)
		again, _ := t.resync(b, t.now())
		t.require(reports(again), "the forced decision in each resync", show(again))

		t.tell(b, b.record(protocol.KindNoted))
		t.ask(b, b.record(opposite), stored)
		late, _ := t.await(t.ctx, t.now(), askAfter+time.Second, b.isResync)
		t.require(late.Kind == "", "no resync after noted", show(late))
	}
}

func keepsMarkers(t *trial) func(int) {
	done, refused, barred := t.branch(), t.branch(), t.branch()
	t.ask(done, done.work(protocol.KindStep, opAdd), committed)
	t.ask(refused, refused.work(protocol.KindHandoff, opRefuse), rolledBack)
	t.ask(barred, barred.record(protocol.KindAsk), rolledBack)
	return func(int) {
		done.replica, refused.replica, barred.replica = "", "", ""
		t.counts(done, amount)
		t.ask(done, done.work(protocol.KindStep, opAdd), committed.with(amount))
		t.doesNoWork(refused, rolledBack.because(protocol.ReasonRefused))
		t.doesNoWork(barred, rolledBack)
	}
}

func keepsWatermark(t *trial) func(int) {
	late := t.branchAt(sweptShard)
	t.raiseWatermark()
	return func(int) { t.doesNoWork(late, noOutcome) }
}

func losesOpen(t *trial) func(int) {
	b := t.branch()
	t.call(b, amount)
	return func(int) {
		t.ask(b, b.work(protocol.KindHandoff), rolledBack.because(protocol.ReasonLostWork))
		t.counts(b, 0)
	}
}
