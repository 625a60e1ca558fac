package commitment_test

import (
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// forceAt forces a bank's one branch in doubt, without NATS, and gives its attempt.
func forceAt(t *testing.T, bank *Bank, outcome protocol.Outcome) string {
	t.Helper()
	doubts, err := bank.Offline().InDoubt(Context(t))
	Succeeds(t, err)
	if len(doubts) != 1 {
		t.Fatalf("in doubt at %s: %+v, want one branch", bank.Name, doubts)
	}
	Succeeds(t, bank.Offline().Force(Context(t), doubts[0].Attempt, outcome, "ops"))
	return doubts[0].Attempt
}

func unfinished(t *testing.T, env *testenv.Env) int {
	t.Helper()
	page, err := env.Client().List(Context(t), protocol.Filter{Unfinished: true})
	Succeeds(t, err)
	return len(page.Results)
}

func TestForcedRollbackAtAnAgentAgainstARealCommitIsDamageUntilForgotten(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB, SQLite} {
		t.Run(string(kind), func(t *testing.T) {
			env, a, b := banksOn(t, Memory, kind)
			tap := NewTap(t, env)
			op := "move"
			if kind == SQLite {
				op = "reserve"
			}
			crashed := env.Coordinator().CrashAt(testenv.AfterDecision)
			answer := Submit(t, env, "t", protocol.Options{}, a.Move(-30), b.Call(op, 30))
			Reaches(t, crashed)
			attempt := forceAt(t, b, protocol.RolledBack)
			b.Settles(0)

			env.Coordinator().Restart()
			got := <-answer
			branch := got.Is(t, protocol.Damaged).Branches[1]
			Fails(t, got.Err, protocol.ErrDamaged, "the decision was committed", "b is rolled_back (forced by ops)")
			Equal(t, "b is damaged", branch.Damaged, true)
			Equal(t, "how it was forced", [3]string{string(branch.Forced.Outcome), branch.Forced.By, string(branch.Forced.Ending)},
				[3]string{"rolled_back", "ops", "explicit"})
			env.Eventually("the operator is told", func() bool { return tap.Notices(protocol.NoticeDamage) > 0 })

			env.Coordinator().Restart()
			Equal(t, "kept", unfinished(t, env), 1)
			_, err := env.Client().Operator("ops").Forget(Context(t), "t")
			Succeeds(t, err)
			Equal(t, "kept after forget", unfinished(t, env), 0)
			Equal(t, "the outcome by attempt", env.Finished(attempt).Outcome, protocol.Damaged)
		})
	}
}

func TestForcedDecisionThatAgreesRaisesNoAlarm(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	crashed := env.Coordinator().CrashAt(testenv.AfterDecision)
	answer := transfer(t, env, protocol.Options{}, a, b)
	Reaches(t, crashed)
	forceAt(t, b, protocol.Committed)
	env.Coordinator().Restart()
	(<-answer).Is(t, protocol.Committed)
	Equal(t, "who forced it", env.Finished("t").Branches[1].Forced.By, "ops")
	Equal(t, "alarms", tap.Notices(protocol.NoticeDamage), 0)
	b.Settles(30)
}

func TestForcedCommitOfAnAttemptThatWasLostIsDamage(t *testing.T) {
	env, a, b := twoBanks(t)
	crashed := env.Coordinator().CrashAt(testenv.BeforeDecision)
	initiator := env.AddInitiator()
	Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", a.Move(-30), b.Move(30)) })
	Reaches(t, crashed)
	initiator.Crash()
	attempt := forceAt(t, b, protocol.Committed)
	env.Coordinator().Restart()
	result := Until(t, env, attempt, "is damaged", func(r protocol.Result) bool { return r.Outcome == protocol.Damaged })
	Equal(t, "agent", result.Reason.Agent, "b")
	a.Settles(0)
}

func TestOnlyWhatIsInDoubtCanBeForced(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx, operator := Context(t), env.Client().Operator("ops")
	reached, release := b.Hold("move")
	answer := transfer(t, env, protocol.Options{}, a, b)
	Reaches(t, reached)
	result, err := operator.Force(ctx, "t", protocol.RolledBack)
	Fails(t, err, protocol.ErrWrongState, "it is preparing")
	Fails(t, b.Offline().Force(ctx, result.Attempt, protocol.Committed, "ops"), protocol.ErrWrongState, "no branch in doubt")
	_, err = operator.Force(ctx, "t", protocol.Pending)
	Fails(t, err, protocol.ErrInvalid)
	_, err = operator.CancelResync(ctx, "t")
	Fails(t, err, protocol.ErrWrongState, "only after a decision")
	_, err = operator.Forget(ctx, "t")
	Fails(t, err, protocol.ErrWrongState)
	release()
	(<-answer).Is(t, protocol.Committed)
	_, err = operator.Force(ctx, "t", protocol.RolledBack)
	Fails(t, err, protocol.ErrWrongState, "it has finished")
	_, err = operator.Force(ctx, "other", protocol.RolledBack)
	Fails(t, err, protocol.ErrNotFound)
}

// handOffAndLose leaves "t" in doubt: its last agent b has committed, and crashed before saying so.
func handOffAndLose(t *testing.T, b *Bank, submit func() <-chan Answer) <-chan Answer {
	t.Helper()
	crashed := b.Participant().CrashAt(testenv.AfterCommit)
	answer := submit()
	Reaches(t, crashed)
	return answer
}

func TestDecisionForcedAtTheCoordinatorMeetsTheLastAgents(t *testing.T) {
	t.Parallel()
	for forced, want := range map[protocol.Outcome]protocol.Outcome{
		protocol.RolledBack: protocol.Damaged, protocol.Committed: protocol.Committed,
	} {
		t.Run(string(forced), func(t *testing.T) {
			env, a, b := banksOn(t, Memory, OnePhase)
			answer := handOffAndLose(t, b, func() <-chan Answer { return transfer(t, env, protocol.Options{}, a, b) })
			result, err := env.Client().Operator("ops").Force(Context(t), "t", forced)
			Succeeds(t, err)
			Equal(t, "who forced it", result.Forced.By, "ops")
			env.Eventually("a's locks are free", func() bool { return a.Held() == 0 })
			env.Coordinator().Crash()
			env.Coordinator().Restart()
			b.Participant().Restart()
			result = (<-answer).Is(t, want)
			Equal(t, "the last agent is damaged", result.Branches[1].Damaged, want == protocol.Damaged)
			Equal(t, "who forced it, after a restart", result.Forced.By, "ops")
		})
	}
}

func TestCancelledResyncReleasesWaitersAndForgetLeavesTheDecision(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx, operator := Context(t), env.Client().Operator("ops")
	crashed := b.Participant().CrashAt(testenv.BeforeCommit)
	answer := transfer(t, env, protocol.Options{}, a, b)
	Reaches(t, crashed)
	_, err := operator.CancelResync(ctx, "t")
	Succeeds(t, err)
	result := (<-answer).Is(t, protocol.Committed)
	Equal(t, "cancelled and unfinished", [2]bool{result.ResyncCancelled, result.Finished}, [2]bool{true, false})

	_, err = operator.Forget(ctx, "t")
	Succeeds(t, err)
	Equal(t, "listed", unfinished(t, env), 0)
	env.Coordinator().Restart()
	b.Participant().Restart()
	b.Settles(30)
	var verbs []string
	for _, event := range env.Finished("t").Timeline {
		if event.Kind == protocol.EventOperator {
			verbs = append(verbs, event.Detail)
		}
	}
	Equal(t, "the verbs on record", strings.Join(verbs, "; "), "ops cancelled resync; ops forgot the transaction")
}

func TestAgentThatStopsAppliesOnEndToItsPreparedBranch(t *testing.T) {
	t.Parallel()
	for onEnd, want := range map[protocol.OnEnd]protocol.Outcome{
		protocol.OnEndCommit: protocol.Committed, protocol.OnEndRollback: protocol.Damaged,
	} {
		for _, crash := range []bool{false, true} {
			t.Run(string(onEnd)+map[bool]string{true: " at its next start", false: " at its stop"}[crash], func(t *testing.T) {
				env, a, b := twoBanksWith(t, agent.Config{}, agent.Config{OnEnd: onEnd, Instance: "one"})
				crashed := env.Coordinator().CrashAt(testenv.AfterDecision)
				answer := transfer(t, env, protocol.Options{}, a, b)
				Reaches(t, crashed)
				if crash {
					b.Participant().Crash()
					Equal(t, "held after the crash", b.Held(), 1)
					b.Participant().Restart()
				} else {
					b.Participant().Stop()
					Equal(t, "held after the stop", b.Held(), 0)
					b.Participant().Restart()
				}
				env.Eventually("b has forced its branch", func() bool { return b.Held() == 0 })
				env.Coordinator().Restart()
				forced := (<-answer).Is(t, want).Branches[1].Forced
				Equal(t, "how it was forced", [2]string{forced.By, string(forced.Ending)}, [2]string{"on_end of agent b", "implicit"})
			})
		}
	}
}

func TestAgentNeverForcesALiveSiblingsBranch(t *testing.T) {
	env, a, b := twoBanksWith(t, agent.Config{}, agent.Config{OnEnd: protocol.OnEndRollback, Instance: "one"})
	_, release := a.Hold("move")
	answer := transfer(t, env, protocol.Options{}, a, b)
	Until(t, env, "t", "has b's vote", func(r protocol.Result) bool { return Count(r, protocol.EventVote) == 1 })
	b.AddReplica(agent.Config{OnEnd: protocol.OnEndRollback, Instance: "two"}).Stop()
	Equal(t, "held", b.Held(), 1)
	release()
	(<-answer).Is(t, protocol.Committed)
}

func TestAgentThatStopsWaitsForItsDecisionAndRollsBackOpenWork(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx := Context(t)
	open := converse(t, env.Client(), "open", protocol.Call("b", "move", Move{Account: 2, Amount: 1}))
	_, release := a.Hold("move")
	answer := transfer(t, env, protocol.Options{}, a, b)
	Until(t, env, "t", "has b's vote", func(r protocol.Result) bool { return Count(r, protocol.EventVote) == 1 })
	stopped := Go(func() (protocol.Result, error) {
		b.Participant().Stop()
		return protocol.Result{}, nil
	})
	env.Eventually("only the prepared branch is left", func() bool { return b.Held() == 1 })
	stillWaits(t, stopped)
	release()
	<-stopped
	Equal(t, "b's balance once it has stopped", b.Change(1), 30)
	(<-answer).Is(t, protocol.Committed)
	b.Participant().Restart()
	Got(open.Commit(ctx)).RolledBack(t, protocol.ReasonLostWork)
}
