package lasting_test

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// deserted is the saga "s", whose second step is at an agent that has gone, as the pivot or after it.
type deserted struct {
	*testenv.Env
	a, gone  *Bank
	operator coordinator.Operator
}

func newDeserted(t *testing.T, pivot string) deserted {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Logger: Quiet})
	d := deserted{env, New(t, env, "a"), New(t, env, "gone"), env.Client().Operator("ops")}
	d.gone.GoesAway()
	steps := []protocol.Step{d.a.Move(-30).As("first"), d.gone.Move(30).As("second"), d.a.Move(1).As("third")}
	for i := range steps {
		steps[i].Pivot = steps[i].Name == pivot
	}
	start(t, env, steps...)
	Until(t, env, "s", "has come to the agent", func(r protocol.Result) bool { return r.Steps[1].State == protocol.StateRunning })
	return d
}

func TestStepAtAnAgentThatIsGoneHasAWayOut(t *testing.T) {
	t.Parallel()
	terminate := func(o coordinator.Operator, ctx context.Context, id, _ string) (protocol.Result, error) {
		return o.Terminate(ctx, id)
	}
	for name, c := range map[string]struct {
		pivot   string
		verb    func(coordinator.Operator, context.Context, string, string) (protocol.Result, error)
		outcome protocol.Outcome
		change  int64
	}{
		"the pivot is done":          {"second", coordinator.Operator.MarkDone, protocol.Completed, -29},
		"the pivot is refused":       {"second", coordinator.Operator.MarkRefused, protocol.Compensated, 0},
		"a later step is done":       {"first", coordinator.Operator.MarkDone, protocol.Completed, -29},
		"a later step is given up":   {"first", coordinator.Operator.MarkRefused, protocol.Damaged, -30},
		"an earlier step is refused": {"third", coordinator.Operator.MarkRefused, protocol.Compensated, 0},
		"the saga is terminated":     {"second", terminate, protocol.Damaged, -30},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDeserted(t, c.pivot)
			Succeeds(t, Got(c.verb(d.operator, Context(t), "s", "second")).Err)
			d.Coordinator().Crash()
			d.Coordinator().Restart()
			result := d.Finished("s")
			Equal(t, "outcome", result.Outcome, c.outcome)
			Equal(t, "who did it", result.Steps[1].DoneBy, "ops")
			d.a.Settles(c.change)

			// The step has waited in the agent's stream, and races with the word that it is not to run.
			d.gone.Participant().Restart()
			d.Eventually("the agent has confirmed the operator's word, or has differed", func() bool {
				result, _ = d.Client().Lookup(Context(t), "s")
				return d.gone.Change(1) == 30 && result.Outcome == protocol.Damaged &&
					result.Reason.Step == "second" && result.Reason.Agent == "gone" ||
					d.gone.Change(1) == 0 && isConfirmed(t, d)
			})
			d.a.Settles(c.change)
		})
	}
}

// isConfirmed forgets the saga's damage, and reports whether it has then left the coordinator's memory.
func isConfirmed(t *testing.T, d deserted) bool {
	journal, err := streams(t, d.Env).Stream(Context(t), ns.JournalStream(0))
	Succeeds(t, err)
	last, err := journal.GetLastMsgForSubject(Context(t), ns.Journal(0))
	return err == nil && (bytes.Contains(last.Data, []byte(`"kind":"finished"`)) || bytes.Contains(last.Data, []byte(`"done_by":"ops"}`)))
}

func TestStepThatHadRunAfterAllIsReportedAsDamage(t *testing.T) {
	t.Parallel()
	for name, verb := range map[string]func(coordinator.Operator, context.Context, string, string) (protocol.Result, error){
		"done": coordinator.Operator.MarkDone, "refused": coordinator.Operator.MarkRefused,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			env := NewEnv(t, coordinator.Config{Retention: 2 * time.Second, Logger: Quiet})
			a, b, ctx := New(t, env, "a"), New(t, env, "b"), Context(t)
			crashed, pay := b.Participant().CrashAt(testenv.AfterCommit), b.Move(30).As("pay")
			pay.Pivot = true
			start(t, env, a.Move(-30).As("hold"), pay)
			Reaches(t, crashed)
			b.GoesAway()
			Succeeds(t, Got(verb(env.Client().Operator("ops"), ctx, "s", "pay")).Err)
			Equal(t, "it is damaged at once", env.Finished("s").Outcome == protocol.Damaged, false)
			outlast(t, env, a)
			b.Participant().Restart()
			reason := Until(t, env, "s", "is damaged", func(r protocol.Result) bool { return r.Outcome == protocol.Damaged }).Reason
			Equal(t, reason.Message, strings.HasPrefix(reason.Message, "ops "), true)
			b.Settles(30)
		})
	}
}

func TestStepAfterThePivotThatIsAlwaysRefusedCanBeDoneByHand(t *testing.T) {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Logger: Quiet})
	a, ctx, operator := New(t, env, "a"), Context(t), env.Client().Operator("ops")
	pay := a.Move(-30).As("pay")
	pay.Pivot = true
	start(t, env, pay, a.Move(-5000).As("ship"), a.Move(1).As("thank"))
	Until(t, env, "s", "has failed", func(r protocol.Result) bool { return r.Steps[1].Failures > 0 })
	Fails(t, Got(operator.MarkDone(ctx, "s", "thank")).Err, protocol.ErrWrongState, "is waiting")
	Succeeds(t, Got(operator.MarkDone(ctx, "s", "ship")).Err)
	Got(env.Client().Await(ctx, "s")).Is(t, protocol.Completed)
	Fails(t, Got(operator.Terminate(ctx, "s")).Err, protocol.ErrWrongState)
	a.Settles(-29)
}

func TestStepThatItsAgentCouldNotUndoIsNotMarkedAsDone(t *testing.T) {
	d := newDeserted(t, "third")
	Fails(t, Got(d.operator.MarkDone(Context(t), "s", "second")).Err, protocol.ErrWrongState, "mark it as refused")
}

func TestRetiredAgentTakesNoWorkAndLeavesTheListsUntilItIsStartedAgain(t *testing.T) {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Shards: 2, Logger: Quiet})
	a, old, ctx, operator := New(t, env, "a"), New(t, env, "old"), Context(t), env.Client().Operator("ops")
	crashed := old.Participant().CrashAt(testenv.BeforeCommit)
	Submit(t, env, "t", protocol.Options{}, a.Move(-30), old.Move(30))
	Reaches(t, crashed)
	old.GoesAway()
	Fails(t, operator.Retire(ctx, "nobody"), protocol.ErrInvalid, "nobody")
	Succeeds(t, operator.Retire(ctx, "old"))
	env.Coordinator().Crash()
	env.Coordinator().Restart()
	for _, id := range []string{"x", "y", "z"} {
		Fails(t, Got(env.Client().Commit(ctx, id, a.Move(-1), old.Move(1))).Err, protocol.ErrInvalid, "retired by ops")
		Fails(t, Got(env.Client().Saga(ctx, id, old.Move(1).As(""))).Err, protocol.ErrInvalid, "retired by ops")
	}
	agents, err := env.Client().Agents(ctx)
	Succeeds(t, err)
	Equal(t, "agents", len(agents), 1)
	Equal(t, "unfinished", Unfinished(t, env), 0)
	old.Participant().Restart()
	old.Settles(30)
	env.Eventually("it takes work again", func() bool { return Got(env.Client().Commit(ctx, "", old.Read())).Err == nil })
}
