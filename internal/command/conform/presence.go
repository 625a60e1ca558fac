package conform

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// These checks are of duties 2 to 4: registering, announcing and reading.

func answersOnEachConsumer(t *trial) {
	// An agent that has just been registered may pause before it reads.
	first := t.branch()
	t.exchange(t.ctx, "", first.work(protocol.KindStep, opRead), t.AnswerTimeout, isAck)
	for _, replica := range append([]string{""}, t.replicaNames()...) {
		b := t.branch()
		b.replica = replica
		t.ask(b, b.work(protocol.KindStep, opRead), committed.with(0))
	}
}

func setsAside(t *trial) {
	b, from, garbage := t.branch(), t.now(), "not JSON "+t.journal
	request := b.work(protocol.KindStep, opRead)
	// The field that no release knows must be ignored.
	frame := fmt.Sprintf("%s\n{\"unknown_field\":1,%s\n", garbage, show(request)[1:])
	t.sent = append(t.sent, "a frame with a line that is not JSON, and then "+describe(request)+", with an unknown field")
	err := t.link.Conn().PublishMsg(&nats.Msg{
		Subject: t.link.Namespace().ToAgent(t.Agent, ""),
		Header:  nats.Header{"Syncpoint-Version": {fmt.Sprint(protocol.Version)}},
		Data:    []byte(frame),
	})
	if err != nil {
		t.skip("the frame could not be sent: " + err.Error())
	}
	reply, _ := t.await(t.ctx, from, t.AnswerTimeout, replyTo(request))
	t.require(reply.Kind != "", "a reply to the second line", t.got(reply, t.AnswerTimeout))
	published := t.going() && t.until(t.ctx, t.AnswerTimeout, func() bool {
		return slices.ContainsFunc(t.setAside, func(line string) bool { return strings.Contains(line, garbage) })
	})
	t.require(published, "the first line on "+t.link.Namespace().Unreadable(t.Agent), t.got(protocol.Record{}, t.AnswerTimeout))
}

func sendsWellFormed(t *trial) {
	var malformed []string
	t.update(func() { malformed = t.malformed[:min(1, len(t.malformed))] })
	t.require(len(malformed) == 0, "no record that a coordinator cannot use", strings.Join(malformed, ""))
}

func announces(t *trial) {
	// The limit leaves room for a busy machine, and is below the four seconds after which an agent is offline.
	const limit = 3 * time.Second
	for _, name := range t.replicaNames() {
		state, _ := t.awaitReplica(t.ctx, name, limit, func(r replica) bool { return r.last.Sub(r.first) > limit })
		silence := max(state.silence, time.Since(state.last))
		t.require(silence < limit, "an announcement of replica "+name+" every second",
			fmt.Sprintf("none for %s", silence.Round(time.Millisecond)))
	}
}

func answersRollCalls(t *trial) {
	// Heartbeats alone would take twice as long.
	const calls, limit = 10, 5 * time.Second
	for _, name := range t.replicaNames() {
		b := t.branch()
		b.replica = name
		t.ask(b, b.work(protocol.KindStep, opRead), committed)
		t.sent = append(t.sent, fmt.Sprintf("%d roll calls, each after the answer to the one before", calls))
		state, deadline := t.replicaState(name), time.Now().Add(limit)
		for call := 0; call < calls && t.going(); call++ {
			var answered bool
			before := state.announcements
			t.callRoll()
			state, answered = t.awaitReplica(t.ctx, name, time.Until(deadline), func(r replica) bool { return r.announcements > before })
			t.require(answered, "an announcement of replica "+name+" at each", fmt.Sprintf("%d in %s", call, limit))
		}
		seen, _ := json.Marshal(state.seen) //nolint:errchkjson // Plain fields.
		isOurs := func(s protocol.Sighting) bool { return s.Journal == t.journal && s.Epoch == t.epoch && s.Sequence > 0 }
		t.require(slices.ContainsFunc(state.seen, isOurs),
			fmt.Sprintf("journal %s with epoch %s in the announcement's seen", t.journal, t.epoch), fmt.Sprintf("%.500s", seen))
	}
}

func registersAgain(t *trial) {
	before := map[string]int{}
	for _, name := range t.replicaNames() {
		before[name] = t.replicaState(name).registrations
	}
	t.sent = append(t.sent, "nothing, but the agent's stream was deleted")
	if err := t.link.DeleteAgent(t.ctx, t.Agent); err != nil {
		t.skip("the agent's stream could not be deleted: " + err.Error())
		return
	}
	// A client may learn of it only when its pull expires.
	limit := 3 * t.AnswerTimeout
	for name, registrations := range before {
		_, registered := t.awaitReplica(t.ctx, name, limit, func(r replica) bool { return r.registrations > registrations })
		t.require(registered, "an announcement of replica "+name+" as a request", t.got(protocol.Record{}, limit))
	}
	if t.going() {
		answersOnEachConsumer(t)
	}
}

// decidesPastWaiters sends more work to one locked counter than a usual pool has connections.
func decidesPastWaiters(t *trial) {
	const crowd, timeToReachLock = 24, 300 * time.Millisecond
	seed, holder := t.branch(), t.branch()
	holder.counter = seed.counter
	t.ask(seed, seed.work(protocol.KindStep, opAdd), committed)
	if t.declared.CanPrepare {
		t.ask(holder, holder.work(protocol.KindPrepare, opAdd), yes)
	} else {
		t.call(holder, 2*amount)
	}
	var waiters []*branch
	for range crowd {
		b := t.branch()
		b.counter, b.replica = holder.counter, holder.replica
		step := b.work(protocol.KindStep, opAdd)
		step.LockWaitMillis = (t.AnswerTimeout + time.Second).Milliseconds()
		t.tell(b, step)
		waiters = append(waiters, b)
	}
	// The wire does not show that work has begun to wait.
	backoff.Wait(t.ctx, timeToReachLock)
	t.ask(holder, holder.record(protocol.KindRollback), rolledBack)
	for _, b := range waiters {
		t.ask(b, b.work(protocol.KindStep, opAdd), committed)
	}
	t.counts(holder, (1+crowd)*amount)
}
