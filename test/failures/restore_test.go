package failures_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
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
	w := newWorldWithEmbeddedNATS(t, Postgres)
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
	w := newWorldWithEmbeddedNATS(t, Memory)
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

func TestRestoreThatNobodyCanSeeShowsAsDamage(t *testing.T) {
	w := newWorldWithEmbeddedNATS(t, Memory)
	restore := w.backUp(t)
	w.halfCommitted(t)
	// Everyone who has seen a later position forgets it.
	w.a.Participant().Crash()
	restore()
	tap := NewTap(t, w.Env)
	w.StartCoordinator()
	w.a.Participant().Restart()
	w.b.Participant().Restart()
	w.b.Settles(0)
	w.Eventually("the split is reported", func() bool { return tap.Notices(protocol.NoticeDamage) > 0 })
	page, err := w.Client().List(Context(t), protocol.Filter{Attention: true})
	Succeeds(t, err)
	Equal(t, "what needs attention",
		fmt.Sprint(len(page.Results), " ", page.Results[0].Outcome, " ", page.Results[0].Reason.Agent), "1 damaged a")
}

func TestBranchStaysInDoubtUntilItsPeersHaveSaidWhatTheySaw(t *testing.T) {
	w := newWorldWithEmbeddedNATS(t, Memory)
	restore := w.backUp(t)
	w.halfCommitted(t)
	w.a.Participant().Cut()
	restore()
	tap := NewTap(t, w.Env)
	w.b.Participant().Restart()
	w.StartCoordinator()
	w.Eventually("b has asked for a long time", func() bool {
		asked := slices.DeleteFunc(tap.Records("b"), func(r protocol.Record) bool { return r.Kind != protocol.KindResync })
		return len(asked) > 8 || w.b.Held() == 0
	})
	Equal(t, "branches that b holds", w.b.Held(), 1)
	w.a.Participant().Heal()
	w.staysInDoubt(t, tap)
}

func TestTwoPhaseStepOfARestoredSagaWaitsForAnOperator(t *testing.T) {
	t.Parallel()
	for name, ran := range map[string]bool{"it had run": true, "it had not": false} {
		t.Run(name, func(t *testing.T) {
			w := newWorldWithEmbeddedNATS(t, Memory)
			c, ctx, operator := New(t, w.Env, "c"), Context(t), w.Client().Operator("ops")
			reached, release := c.Hold("move")
			pay := protocol.Step{Name: "pay", Pivot: true, Branches: []protocol.Branch{w.a.Move(-30), w.b.Move(30)}}
			_, err := w.Client().Start(ctx, protocol.Transaction{ID: "s", Steps: []protocol.Step{c.Move(1).As("order"), pay}})
			Succeeds(t, err)
			Reaches(t, reached)
			restore := w.backUp(t)
			mark := operator.MarkRefused
			if ran {
				release()
				Got(w.Client().Await(ctx, "s")).Is(t, protocol.Completed)
				mark = operator.MarkDone
			} else {
				Got(w.Client().Commit(ctx, "", w.a.Read())).Is(t, protocol.Committed)
			}
			restore()
			tap := NewTap(t, w.Env)
			w.Coordinator().Restart()
			w.Eventually("the alarm is raised", func() bool { return tap.Notices(protocol.NoticeJournal) > 0 })
			release()
			Succeeds(t, operator.AcceptJournal(ctx))
			held := Until(t, w.Env, "s", "is stuck or has ended", func(r protocol.Result) bool {
				return r.Steps[1].NeedsOperator || r.Finished
			})
			Equal(t, "it has ended by itself", held.Finished, false)
			_, err = mark(ctx, "s", "pay")
			Succeeds(t, err)
			Got(w.Client().Await(ctx, "s")).Is(t, protocol.Completed)
			w.settles(t, 30)
			c.Settles(1)
		})
	}
}

func TestSubmitThatIsCutOffForLongerThanTheRetentionTimeDoesNotRunAgain(t *testing.T) {
	t.Parallel()
	env := testenv.NewWith(t, coordinator.Config{Retention: 2 * time.Second, Logger: Quiet})
	w, initiator, ctx := world{Env: env, a: New(t, env, "a"), b: New(t, env, "b")}, env.AddInitiator(), Context(t)
	reached, release := w.b.Hold("move")
	answer := Go(func() (protocol.Result, error) { return initiator.Commit(ctx, "t", w.a.Move(-30), w.b.Move(30)) })
	Reaches(t, reached)
	initiator.Cut()
	release()
	env.Eventually("the id has expired", func() bool { return errors.Is(Got(env.Client().Lookup(ctx, "t")).Err, protocol.ErrNotFound) })
	initiator.Heal()
	if got := <-answer; got.Outcome != protocol.Committed {
		Fails(t, got.Err, protocol.ErrUnknown, "retention")
	}
	w.settles(t, 30)
}

func TestConversationThatCommittedBeforeAWipeIsUnknownNotRolledBack(t *testing.T) {
	w := newWorldWithEmbeddedNATS(t, Memory)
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
	w := newWorldWithEmbeddedNATS(t, Memory)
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
