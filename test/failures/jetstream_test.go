package failures_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// backUp copies the store, and gives the function that puts the copy back.
func (w world) backUp(t *testing.T) (restore func()) {
	t.Helper()
	copied := filepath.Join(t.TempDir(), "copy")
	w.StopNATS()
	Succeeds(t, os.CopyFS(copied, os.DirFS(w.StoreDir())))
	w.StartNATS()
	return func() {
		w.Coordinator().Crash()
		w.StopNATS()
		Succeeds(t, errors.Join(os.RemoveAll(w.StoreDir()), os.CopyFS(w.StoreDir(), os.DirFS(copied))))
		w.StartNATS()
	}
}

func (w world) wipe(t *testing.T) {
	t.Helper()
	w.Coordinator().Crash()
	w.StopNATS()
	Succeeds(t, os.RemoveAll(w.StoreDir()))
	w.StartNATS()
}

// halfCommitted leaves a committed and b prepared and down, with nobody waiting.
func (w world) halfCommitted(t *testing.T) {
	t.Helper()
	crashed := w.b.Participant().CrashAt(testenv.BeforeCommit)
	initiator := w.AddInitiator()
	Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", w.a.Move(-30), w.b.Move(30)) })
	Reaches(t, crashed)
	w.a.Settles(-30)
	initiator.Crash()
}

// staysInDoubt waits until b has asked and been told that the journal cannot answer.
func (w world) staysInDoubt(t *testing.T, tap *Tap) {
	t.Helper()
	w.Eventually("the alarm is raised, and b is told", func() bool {
		for _, r := range tap.Records("b") {
			if r.Reason != nil && r.Reason.Code == protocol.ReasonJournalMismatch {
				return tap.Notices(protocol.NoticeJournal) > 0
			}
		}
		return false
	})
	Equal(t, "branches that b holds", w.b.Held(), 1)
}

func (w world) forceCommitAtB(t *testing.T) {
	t.Helper()
	doubts, err := w.b.Offline().InDoubt(Context(t))
	Succeeds(t, err)
	Succeeds(t, w.b.Offline().Force(Context(t), doubts[0].Attempt, protocol.Committed, "ops"))
}

func TestWipedStoreRaisesAnAlarmAndSplitsNothing(t *testing.T) {
	w := newWorld(t, Memory, Postgres)
	w.halfCommitted(t)
	w.wipe(t)
	tap := NewTap(t, w.Env)
	w.Coordinator().Restart()
	w.b.Participant().Restart()
	w.staysInDoubt(t, tap)
	w.forceCommitAtB(t)
	Got(w.Client().Commit(Context(t), "next", w.a.Move(-1), w.b.Move(1))).Is(t, protocol.Committed)
	w.settles(t, 31)
}

func TestStoreRestoredFromAnOlderCopyRaisesAnAlarmAndSplitsNothing(t *testing.T) {
	w := newWorld(t, Memory, Postgres)
	restore := w.backUp(t)
	w.halfCommitted(t)
	restore()
	tap := NewTap(t, w.Env)
	// This coordinator has no index, so the evidence is the position that a has seen.
	w.Eventually("a is back", func() bool { return len(tap.Messages(subjects.Default.Announce("a"))) > 0 })
	second := w.StartCoordinator()
	w.b.Participant().Restart()
	w.staysInDoubt(t, tap)
	second.Restart()
	_, err := w.Client().Commit(Context(t), "t", w.a.Move(-30), w.b.Move(30))
	Fails(t, err, protocol.ErrUnavailable, "restored from an older copy", "accept-journal")
	Equal(t, "the coordinator is ready", second.Ready() == nil, false)

	w.forceCommitAtB(t)
	Succeeds(t, w.Client().Operator("ops").AcceptJournal(Context(t)))
	Got(w.Client().Commit(Context(t), "next", w.a.Move(-1), w.b.Move(1))).Is(t, protocol.Committed)
	w.settles(t, 31)
}

func TestRestoreThatNobodyCanSeeShowsAsDamageWhenACommitIsReported(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	restore := w.backUp(t)
	before := NewTap(t, w.Env)
	w.halfCommitted(t)
	var ack protocol.Record
	w.Eventually("a has acknowledged", func() bool {
		records := before.Records("a")
		ack = records[len(records)-1]
		return ack.Kind == protocol.KindAck
	})
	// Everyone who has seen a later position forgets it.
	w.a.Participant().Crash()
	restore()
	w.StartCoordinator()
	w.a.Participant().Restart()
	w.b.Participant().Restart()
	w.b.Settles(0)

	Report(t, w.Env, "a", ack)
	Equal(t, "agent", Until(t, w.Env, ack.Attempt, "is damaged", func(r protocol.Result) bool { return r.Outcome == protocol.Damaged }).Reason.Agent, "a")
}

func TestConversationThatCommittedBeforeAWipeIsUnknownNotRolledBack(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	crashed := w.b.Participant().CrashAt(testenv.BeforeCommit)
	answer := Go(func() (protocol.Result, error) {
		return w.Client().Do(Context(t), "t", func(_ context.Context, v *coordinator.Conversation) error {
			return v.AtCommit(w.a.Move(-30), w.b.Move(30))
		})
	})
	Reaches(t, crashed)
	w.wipe(t)
	w.Coordinator().Restart()
	Fails(t, (<-answer).Err, protocol.ErrUnknown, "wiped or replaced")
}

func TestSagaThatCompletedAfterTheBackUpIsNotCompensatedByItsDeadline(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	ctx := Context(t)
	reached, release := w.a.Hold("move")
	pay := w.b.Move(30).As("pay")
	pay.Pivot = true
	const deadline = 5 * time.Second
	_, err := w.Client().Start(ctx, protocol.Transaction{
		ID: "s", Steps: []protocol.Step{w.a.Move(-30).As("hold"), pay}, Options: protocol.Options{Timeout: protocol.Duration(deadline)},
	})
	Succeeds(t, err)
	Reaches(t, reached)
	restore := w.backUp(t)
	release()
	started := Got(w.Client().Await(ctx, "s")).Is(t, protocol.Completed).Started
	restore()
	tap := NewTap(t, w.Env)
	w.Eventually("the deadline has passed", func() bool { return time.Since(started) > deadline })
	w.StartCoordinator()
	w.Eventually("the alarm is raised", func() bool { return tap.Notices(protocol.NoticeJournal) > 0 })
	Succeeds(t, w.Client().Operator("ops").AcceptJournal(ctx))
	Got(w.Client().Await(ctx, "s")).Is(t, protocol.Completed)
	w.settles(t, 30)
}

// adjustConsumers changes the settings of b's consumers behind the product's back.
func (w world) adjustConsumers(t *testing.T, adjust func(*natsjs.ConsumerConfig)) {
	t.Helper()
	js, err := natsjs.New(w.Conn())
	Succeeds(t, err)
	for _, name := range []string{subjects.AgentConsumer(""), subjects.ShardConsumer(0)} {
		consumer, err := js.Consumer(t.Context(), subjects.Default.AgentStream("b"), name)
		Succeeds(t, err)
		config := consumer.CachedInfo().Config
		adjust(&config)
		_, err = js.UpdateConsumer(t.Context(), subjects.Default.AgentStream("b"), config)
		Succeeds(t, err)
	}
}

func TestAckWaitThatRunsOutInTheClientsBufferDoublesNoEffect(t *testing.T) {
	w := newWorld(t, Memory, Postgres)
	w.adjustConsumers(t, func(c *natsjs.ConsumerConfig) { c.AckWait = time.Millisecond })
	tap := NewTap(t, w.Env)
	// While the link is cut, the server delivers again and again into a buffer that nobody reads.
	w.b.Participant().Cut()
	progress, finish := w.load(t)
	w.Eventually("a has voted", func() bool { return tap.Kinds("a") == "prepare vote" })
	w.b.Participant().Heal()
	progress()
	finish()
	js, err := natsjs.New(w.Conn())
	Succeeds(t, err)
	w.Eventually("the redeliveries have ended", func() bool {
		consumer, err := js.Consumer(t.Context(), subjects.Default.AgentStream("b"), subjects.AgentConsumer(""))
		return err == nil && consumer.CachedInfo().NumAckPending == 0 && consumer.CachedInfo().NumRedelivered == 0
	})
}

func TestHealthyTransactionsFlowPastMoreStuckOnesThanMaxAckPending(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	w.adjustConsumers(t, func(c *natsjs.ConsumerConfig) { c.MaxAckPending = 2 })
	const stuck = 20
	_, release := w.b.Hold("read")
	for i := range stuck {
		Submit(t, w.Env, fmt.Sprint("stuck", i), protocol.Options{}, w.b.Read())
		w.Eventually("it has reached b", func() bool { return w.b.Runs("read") > i })
	}
	(<-w.transfer(t, protocol.Options{})).Is(t, protocol.Committed)
	release()
	w.settles(t, 30)
}

func TestCommitThatFailsMoreOftenThanAnyDeliveryLimitStaysVisibleAndFinishes(t *testing.T) {
	w := newWorld(t, Memory, SQLite)
	w.adjustConsumers(t, func(c *natsjs.ConsumerConfig) { c.MaxDeliver = 1 })
	w.b.On("confirm", func(context.Context, Move) error { return errors.New("the ledger is closed") })
	answer := Submit(t, w.Env, "t", protocol.Options{}, w.a.Move(-30), w.b.Call("reserve", 30))
	w.Eventually("it is listed with its error", func() bool {
		page, err := w.Client().List(Context(t), protocol.Filter{Attention: true})
		return err == nil && w.b.Runs("confirm") > 10 && len(page.Results) == 1 && page.Results[0].Branches[1].Error == "the ledger is closed"
	})
	w.b.On("confirm", nil)
	(<-answer).Is(t, protocol.Committed)
	Equal(t, "confirms", w.b.Change(Confirmed), 1)
	w.settles(t, 30)
}
