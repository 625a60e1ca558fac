package sagas_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// copies sends one record to every replica at once, and gives their acknowledgements.
func copies(t *testing.T, env *testenv.Env, tap *Tap, bank *Bank, record protocol.Record) []protocol.Record {
	t.Helper()
	acks := map[string]protocol.Record{}
	replicas := tap.Replicas(bank.Name, len(env.Replicas(bank.Name)))
	env.Eventually("every replica has acknowledged", func() bool {
		for _, replica := range replicas {
			if _, done := acks[replica]; !done {
				Send(t, env, bank.Name, replica, record)
			}
		}
		for _, answer := range tap.Records(bank.Name) {
			if answer.Kind == protocol.KindAck && answer.Answers == record.Kind && answer.BranchKey == record.BranchKey {
				acks[answer.Replica] = answer
			}
		}
		return len(acks) == len(replicas)
	})
	var list []protocol.Record
	for _, ack := range acks {
		list = append(list, ack)
	}
	return list
}

// stray is a step of a saga that no coordinator knows.
func stray(kind protocol.Kind, bank *Bank) protocol.Record {
	return protocol.Record{
		Kind: kind, Calls: []protocol.Invocation{{Op: "move", Args: bank.Move(-30).Args}},
		BranchKey: protocol.BranchKey{Journal: "0123456789abcdef", Attempt: "01900000-0000-7000-8000-000000000000", Branch: "s0"},
	}
}

func TestCompensationsThatComeFirstDoNothingAndBarTheStep(t *testing.T) {
	// MariaDB's default isolation level is REPEATABLE READ.
	onEach(t, func(t *testing.T, env *testenv.Env, bank *Bank) {
		tap := NewTap(t, env)
		bank.AddReplica(agent.Config{})
		bank.AddReplica(agent.Config{})
		for _, kind := range []protocol.Kind{protocol.KindCompensate, protocol.KindStep} {
			for _, ack := range copies(t, env, tap, bank, stray(kind, bank)) {
				Equal(t, "the answer to "+string(kind), ack.Outcome, protocol.RolledBack)
			}
		}
		Equal(t, "compensations", bank.Runs("compensate"), 0)
		bank.Settles(0)
	})
}

func TestReplicasThatGetOneCommandAtOnceHaveOneEffectAndEqualReplies(t *testing.T) {
	onEach(t, func(t *testing.T, env *testenv.Env, bank *Bank) {
		tap := NewTap(t, env)
		bank.AddReplica(agent.Config{})
		for _, ack := range copies(t, env, tap, bank, stray(protocol.KindStep, bank)) {
			Equal(t, "the reply", fmt.Sprintf("%s %s", ack.Outcome, ack.Results), "committed [970]")
		}
		bank.Settles(-30)
		copies(t, env, tap, bank, stray(protocol.KindCompensate, bank))
		Equal(t, "compensations", bank.Change(Cancelled), 1)
		bank.Settles(0)
	})
}

func TestCancelInAStepAndAgainDuringCompensationUndoesEveryStepThatRan(t *testing.T) {
	w := newWorld(t)
	inStep, _ := w.b.Hold("move")
	inCompensation, release := w.a.Hold("compensate")
	answer := w.run(w.c.Move(1).As("first"), w.a.Move(-30).As("second"), w.b.Move(30).As("third"))
	for _, reached := range []<-chan struct{}{inStep, inCompensation} {
		Reaches(t, reached)
		_, err := w.Client().Cancel(Context(t), "s")
		Succeeds(t, err)
	}
	release()
	compensated(t, answer, protocol.ReasonCancelled, "first:compensated second:compensated third:compensated")
	w.settles(0, 0, 0)
}

func TestDelayAndCountOfTriesSurviveARestart(t *testing.T) {
	w := newWorld(t)
	w.b.On("move", failing)
	operator := w.Client().Operator("ops")
	initiator := w.AddInitiator()
	_, err := initiator.Start(Context(t), protocol.Transaction{ID: "s", Steps: []protocol.Step{
		w.a.Move(-30).As("hold"), with(w.b.Move(30).As("give"), func(s *protocol.Step) { s.Retry.Initial = protocol.Duration(time.Hour) }),
	}})
	Succeeds(t, err)
	initiator.Crash()
	before := untilStep(t, w.Env, 1, "has failed", func(s protocol.StepResult) bool { return s.Failures == 1 })
	w.Coordinator().Crash()
	w.Coordinator().Restart()
	again := untilStep(t, w.Env, 1, "is back", func(protocol.StepResult) bool { return true })
	Equal(t, "failures and the next try", again.Failures == 1 && again.NextTry.Equal(before.NextTry), true)

	w.b.On("move", nil)
	_, err = operator.Retry(Context(t), "s")
	Succeeds(t, err)
	Got(w.Client().Await(Context(t), "s")).Is(t, protocol.Completed)
	w.settles(-30, 30, 0)
}

func TestCrashBetweenCommitAndReplyGivesTheStoredResult(t *testing.T) {
	onEach(t, func(t *testing.T, env *testenv.Env, bank *Bank) {
		crashed := bank.Participant().CrashAt(testenv.AfterCommit)
		answer := run(t, env, protocol.Options{}, bank.Move(-30).As("hold"))
		Reaches(t, crashed)
		bank.Participant().Restart()
		Equal(t, "result", string((<-answer).Is(t, protocol.Completed).Steps[0].Result), "970")
		Equal(t, "runs", bank.Runs("move"), 1)
		bank.Settles(-30)
	})
}

func TestCrashInACompensationDoesNotDoubleIt(t *testing.T) {
	onEach(t, func(t *testing.T, env *testenv.Env, bank *Bank) {
		crashed := bank.Participant().CrashAt(testenv.AfterRollback)
		answer := run(t, env, protocol.Options{}, bank.Move(-30).As("hold"), bank.Move(-5000).As("no"))
		Reaches(t, crashed)
		bank.Participant().Restart()
		(<-answer).Is(t, protocol.Compensated)
		Equal(t, "compensations", bank.Change(Cancelled), 1)
		bank.Settles(0)
	})
}
