package commitment_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestBothWavesMoveMoneyBetweenAnyTwoResources(t *testing.T) {
	t.Parallel()
	for _, pair := range [][2]Kind{{Memory, Memory}, {Postgres, MariaDB}, {MariaDB, SQLite}, {PostgresWithoutPrepare, Postgres}} {
		t.Run(string(pair[0])+" to "+string(pair[1]), func(t *testing.T) {
			env, a, b := banksOn(t, pair[0], pair[1])
			result := (<-transfer(t, env, protocol.Options{}, a, b)).Is(t, protocol.Committed)
			Equal(t, "finished", result.Finished, true)
			Equal(t, "state", result.State, protocol.StateCommitted)
			balance, err := protocol.Value[int64](result, "b")
			Succeeds(t, err)
			Equal(t, "b's result", balance, Opening+30)
			a.Settles(-30)
			b.Settles(30)
		})
	}
}

func TestBranchThatChangedNothingVotesReadOnlyAndGetsNoSecondWave(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{Memory, Postgres, MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			env, a, b := banksOn(t, kind, kind)
			tap := NewTap(t, env)
			result := Got(env.Client().Commit(Context(t), "t", a.Read(), b.Move(30))).Is(t, protocol.Committed)
			Equal(t, "the reader's state", result.Branches[0].State, protocol.StateReadOnly)
			Equal(t, "the reader's records", tap.Kinds("a"), "prepare vote")
			Equal(t, "the writer's records", tap.Kinds("b"), "prepare vote commit ack")
		})
	}
}

func TestNoSecondWaveWhenAllVoteReadOnly(t *testing.T) {
	env, a, b := twoBanks(t)
	result := Got(env.Client().Commit(Context(t), "t", a.Read(), b.Read())).Is(t, protocol.Committed)
	Equal(t, "state", result.State, protocol.StateReadOnly)
	Equal(t, "commit waves", Count(env.Finished("t"), protocol.EventCommitWave), 0)
}

func TestBothWavesOptionMakesReadersPrepare(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	(<-Submit(t, env, "t", protocol.Options{BothWaves: true}, a.Read(), b.Read())).Is(t, protocol.Committed)
	Equal(t, "records", tap.Kinds("a"), "prepare vote commit ack")
}

func TestAgentWithoutWorkGetsNoMessage(t *testing.T) {
	env, a, b := twoBanks(t)
	New(t, env, "idle")
	tap := NewTap(t, env)
	(<-transfer(t, env, protocol.Options{}, a, b)).Is(t, protocol.Committed)
	Equal(t, "records", tap.Kinds("idle"), "")
}

func TestOperationsOfOneAgentShareOneLocalTransaction(t *testing.T) {
	env, a, b := twoBanks(t)
	result := Got(env.Client().Commit(Context(t), "t", a.Move(-10), b.Move(30), a.Move(-20))).Is(t, protocol.Committed)
	Equal(t, "branches", len(result.Branches), 2)
	Equal(t, "a's second result", string(result.Branches[0].Results[1]), "970")
	a.Settles(-30)
}

func TestPreparedBranchNamesItsPeersAndResolvesAfterRestartWithoutTraffic(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{Memory, Postgres, MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			env, a, b := banksOn(t, kind, Memory)
			crashed := env.Coordinator().CrashAt(testenv.BeforeDecision)
			initiator := env.AddInitiator()
			Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", a.Move(-30), b.Move(30)) })
			Reaches(t, crashed)
			initiator.Crash()
			a.Participant().Crash()

			doubts, err := a.Offline().InDoubt(Context(t))
			Succeeds(t, err)
			if len(doubts) != 1 || !slices.Equal(doubts[0].Peers, []string{"b"}) {
				t.Fatalf("in doubt: %+v, want one branch whose peer is b", doubts)
			}

			// The new owner has no record of the attempt, so only the agent can start resync.
			env.Coordinator().Restart()
			a.Participant().Restart()
			a.Settles(0)
			b.Settles(0)
		})
	}
}

func TestOneNoVoteRollsAllBackAndNamesTheAgent(t *testing.T) {
	env, a, b := banksOn(t, Postgres, MariaDB)
	result := Got(env.Client().Commit(Context(t), "t", a.Move(5000), b.Move(-5000))).RolledBack(t, protocol.ReasonRefused)
	Equal(t, "reason", *result.Reason, protocol.Reason{Code: protocol.ReasonRefused, Agent: "b", Message: "insufficient funds"})
	Equal(t, "finished", result.Finished, true)
	a.Settles(0)
	b.Settles(0)
}

func TestOrdinaryErrorsAndPanicsAreRetried(t *testing.T) {
	env, a, b := twoBanks(t)
	b.On("move", func(context.Context, Move) error {
		switch b.Runs("move") {
		case 1:
			return errors.New("try again")
		case 2:
			panic("out of range")
		}
		return nil
	})
	(<-transfer(t, env, protocol.Options{}, a, b)).Is(t, protocol.Committed)
	Equal(t, "failures", Count(env.Finished("t"), protocol.EventFailure), 2)
	b.Settles(30)
}

func TestMissingVoteRollsBackWithStatus122(t *testing.T) {
	env, a, b := twoBanks(t)
	b.Participant().Stop()
	impatient := protocol.Options{Timeout: brief, WaitForOutcome: protocol.WaitNo}
	result := (<-transfer(t, env, impatient, b, a)).RolledBack(t, protocol.ReasonVoteTimeout)
	Equal(t, "reason", *result.Reason, protocol.Reason{Code: "vote_timeout", Status: 122, Agent: "b", Message: "no vote within 400ms"})
	Equal(t, "finished", result.Finished, false)

	b.Participant().Restart()
	env.Finished("t")
	a.Settles(0)
	b.Settles(0)
}

func TestRegisteredAgentThatIsDownIsWaitedFor(t *testing.T) {
	env, a, b := twoBanks(t)
	b.Participant().Stop()
	env.Coordinator().Restart()
	answer := transfer(t, env, protocol.Options{}, a, b)
	env.Eventually("a has prepared", func() bool { return a.Held() == 1 })
	b.Participant().Restart()
	(<-answer).Is(t, protocol.Committed)
	b.Settles(30)
}

func TestPreparedBranchAsksUntilItIsAnswered(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	crashed := env.Coordinator().CrashAt(testenv.AfterDecision)
	answer := transfer(t, env, protocol.Options{}, a, b)
	Reaches(t, crashed)
	env.Eventually("a has asked three times", func() bool {
		return len(slices.DeleteFunc(tap.Records("a"), func(r protocol.Record) bool { return r.Kind != protocol.KindResync })) >= 3
	})
	Equal(t, "branches that a holds", a.Held(), 1)
	env.Coordinator().Restart()
	(<-answer).Is(t, protocol.Committed)
	a.Settles(-30)
}

func TestResyncAboutAnUndecidedAttemptIsAnsweredPending(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	_, release := b.Hold("move")
	answer := transfer(t, env, protocol.Options{}, a, b)
	env.Eventually("a was answered", func() bool {
		return slices.ContainsFunc(tap.Records("a"), func(r protocol.Record) bool { return r.Kind == protocol.KindPending })
	})
	release()
	Equal(t, "attempts", (<-answer).Is(t, protocol.Committed).Attempts, 1)
	Equal(t, "runs of the slow operation", b.Runs("move"), 1)
	a.Settles(-30)
}

func TestPresumedAbortWritesNothingBeforeTheDecision(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{})
	a, b := New(t, env, "a"), New(t, env, "b")
	tap := NewTap(t, env)
	reached, release := b.Hold("move")
	answer := transfer(t, env, protocol.Options{}, a, b)
	Reaches(t, reached)
	Equal(t, "appends", len(tap.Messages(subjects.Default.Journal(0))), 0)
	release()
	(<-answer).Is(t, protocol.Committed)
}

func TestPresumedNothingAgentIsJournalledFirstAndToldOfARollback(t *testing.T) {
	env, a, b := twoBanksWith(t, agent.Config{}, agent.Config{PresumeNothing: true})
	tap := NewTap(t, env)
	reached, _ := b.Hold("move")
	initiator := env.AddInitiator()
	Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", a.Move(-30), b.Move(30)) })
	Reaches(t, reached)
	Equal(t, "appends before the vote", len(tap.Messages(subjects.Default.Journal(0))), 1)

	// b never prepared, so it would never ask. It is told all the same.
	initiator.Crash()
	env.Coordinator().Crash()
	b.Participant().Crash()
	env.Coordinator().Restart()
	b.Participant().Restart()
	env.Eventually("b has acknowledged a rollback", func() bool {
		return slices.ContainsFunc(tap.Records("b"), func(r protocol.Record) bool {
			return r.Answers == protocol.KindRollback && r.Kind == protocol.KindAck
		})
	})
	a.Settles(0)
	b.Settles(0)
}

func TestTriesLetAResourceThatCannotPrepareTakeBothWaves(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{SQLite, PostgresWithoutPrepare, Postgres, MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			env, a, b := banksOn(t, kind, SQLite)
			ctx := Context(t)
			crashed := a.Participant().CrashAt(testenv.AfterCommit)
			answer := Submit(t, env, "t", protocol.Options{}, a.Call("reserve", -30), b.Call("reserve", 30))
			Reaches(t, crashed)
			a.Participant().Restart()
			result := (<-answer).Is(t, protocol.Committed)
			Equal(t, "a last agent", result.Branches[0].LastAgent || result.Branches[1].LastAgent, false)
			Equal(t, "confirms", a.Change(Confirmed), 1)

			Got(env.Client().Commit(ctx, "u", a.Call("reserve", -1), b.Move(-5000))).RolledBack(t, protocol.ReasonRefused)
			Equal(t, "cancels", a.Change(Cancelled), 1)
			a.Settles(-30)
			b.Settles(30)
		})
	}
}
