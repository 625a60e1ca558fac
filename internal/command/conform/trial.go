package conform

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// trial is one run of a check. Once it has failed or was skipped, its methods do nothing, so a check
// reads as a plain script.
type trial struct {
	*run
	ctx      context.Context //nolint:containedctx // Every line of a check would pass it on.
	duty     int
	result   Check
	sent     []string
	branches int
}

func (t *trial) going() bool {
	if t.ctx.Err() != nil && t.result.Status == Passed {
		t.result.Status, t.result.Why = NotTried, "the test was interrupted"
	}
	return t.result.Status == Passed
}

func (t *trial) skip(why string) {
	if t.going() {
		t.result.Status, t.result.Why = NotTried, why
	}
}

// require fails the trial unless the condition holds.
func (t *trial) require(holds bool, expected, got string) {
	const mostSent = 12
	if t.going() && !holds {
		t.result = Check{Name: t.result.Name, Status: Failed, Sent: t.sent[max(0, len(t.sent)-mostSent):], Expected: expected, Got: got}
	}
}

// branch makes a branch of a new attempt, with a counter of its own.
func (t *trial) branch() *branch { return t.branchAt(0) }

func (t *trial) branchAt(shard int) *branch {
	t.branches++
	attempt := uuid.Must(uuid.NewV7()).String()
	return &branch{
		key:     protocol.BranchKey{Journal: t.journal, Shard: shard, Attempt: attempt, Branch: strconv.Itoa(t.branches)},
		counter: "conform-" + attempt, database: t.declared.Database,
	}
}

// sibling makes another branch of the same attempt.
func (t *trial) sibling(of *branch) *branch {
	b := t.branchAt(of.key.Shard)
	b.key.Attempt = of.key.Attempt
	return b
}

// log notes a record for the report, and a branch that may have to be rolled back.
func (t *trial) log(b *branch, r protocol.Record) {
	t.sent = append(t.sent, describe(r)+", on "+subjects.AgentConsumer(b.replica))
	if (r.Kind == protocol.KindCall || r.Kind == protocol.KindPrepare) && !slices.Contains(t.unsettled, b) {
		t.unsettled = append(t.unsettled, b)
	}
}

// tell sends a record once, and waits for nothing.
func (t *trial) tell(b *branch, r protocol.Record) {
	if t.going() {
		t.log(b, r)
		t.send(b.replica, r)
	}
}

// ask sends a request until it has an answer, which must be the expected one. A failure is no answer,
// unless it is expected. The branch's later records go to the replica that answered.
func (t *trial) ask(b *branch, request protocol.Record, expected answer) protocol.Record {
	return t.askUntil(b, request, expected, func(r protocol.Record) bool { return r.Kind != protocol.KindFailure || expected.fits(r) })
}

// eventually is ask for an answer that other answers may come before.
func (t *trial) eventually(b *branch, request protocol.Record, expected answer) {
	t.askUntil(b, request, expected, expected.fits)
}

func (t *trial) askUntil(b *branch, request protocol.Record, expected answer, ends func(protocol.Record) bool) protocol.Record {
	if !t.going() {
		return protocol.Record{}
	}
	t.log(b, request)
	reply := t.exchange(t.ctx, b.replica, request, t.AnswerTimeout, ends)
	if b.session != "" && !expected.fits(reply) && hasCode(reply, protocol.ReasonLostWork) {
		t.skip("the agent rolled an open branch back by itself, as it may")
	}
	t.require(expected.fits(reply), expected.text, t.got(reply, t.AnswerTimeout))
	b.replica = cmp.Or(reply.Replica, b.replica)
	return reply
}

// got describes a reply, or the lack of one.
func (t *trial) got(reply protocol.Record, waited time.Duration) string {
	if reply.Kind != "" {
		return show(reply)
	}
	text := fmt.Sprintf("nothing within %s", waited)
	t.update(func() {
		if len(t.malformed) > 0 {
			text += ", but " + t.malformed[len(t.malformed)-1]
		}
	})
	return text
}

// call runs an add in the branch's open transaction, and gives the request, to be repeated.
func (t *trial) call(b *branch, total int64) protocol.Record {
	request := b.work(protocol.KindCall, opAdd)
	reply := t.ask(b, request, returned.with(total))
	b.session, b.done = reply.Session, reply.Done
	return request
}

// ignores sends a call that must get no return. The answer to the request behind it shows that its turn has passed.
func (t *trial) ignores(b *branch, call, behind protocol.Record, expected answer) {
	from := t.now()
	t.tell(b, call)
	t.ask(b, behind, expected)
	reply, _ := t.await(t.ctx, from, 0, func(r protocol.Record) bool { return r.Kind == protocol.KindReturn && replyTo(call)(r) })
	t.require(reply.Kind == "", "no return to "+describe(call), show(reply))
}

// read gives the committed value of a branch's counter.
func (t *trial) read(of *branch) int64 {
	b := t.branch()
	b.counter = of.counter
	total, _ := totalOf(t.ask(b, b.work(protocol.KindStep, opRead), committed.withTotal()))
	return total
}

func (t *trial) counts(b *branch, expected int64) {
	total := t.read(b)
	t.require(total == expected, fmt.Sprintf("the counter of branch %s at %d", b.key.Branch, expected), strconv.FormatInt(total, 10))
}

// resync waits for the agent to ask about a branch, and gives the place after the question.
func (t *trial) resync(b *branch, from int) (protocol.Record, int) {
	if !t.going() {
		return protocol.Record{}, from
	}
	r, next := t.await(t.ctx, from, askAfter+t.AnswerTimeout, b.isResync)
	t.require(r.Kind != "", "a resync of branch "+b.key.Branch, t.got(r, askAfter+t.AnswerTimeout))
	return r, next
}
