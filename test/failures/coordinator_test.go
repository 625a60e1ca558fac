package failures_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestCrashAtEachPointLeavesOneOutcome(t *testing.T) {
	t.Parallel()
	// The engine journals more for work that is sampled, so a takeover finds other entries.
	t.Run("traced", func(t *testing.T) { crashAtEachPoint(t, NewEnv) })
	t.Run("untraced", func(t *testing.T) { crashAtEachPoint(t, NewUntraced) })
}

func crashAtEachPoint(t *testing.T, newEnv func(testing.TB, coordinator.Config) *testenv.Env) {
	t.Parallel()
	deciding := []testenv.Point{
		testenv.VoteReceived, testenv.BeforeDecision, testenv.AfterDecision, testenv.AckReceived, testenv.BeforeFinish,
	}
	prepared := []testenv.Point{testenv.BeforePrepare, testenv.AfterPrepare, testenv.BeforeCommit, testenv.AfterCommit}
	for last, victims := range map[string]map[string][]testenv.Point{
		protocol.NoLastAgent: {"coordinator": deciding, "b": prepared},
		"b":                  {"coordinator": append(deciding, testenv.BeforeHandoff, testenv.AfterHandoff), "b": prepared[2:]},
	} {
		for victim, points := range victims {
			for _, point := range points {
				t.Run(fmt.Sprintf("last agent %s, %s %s", last, victim, point), func(t *testing.T) {
					t.Parallel()
					env := newEnv(t, coordinator.Config{})
					w := world{Env: env, a: New(t, env, "a"), b: New(t, env, "b")}
					participant := w.Coordinator()
					if victim == "b" {
						participant = w.b.Participant()
					}
					crashed := participant.CrashAt(point)
					answer := w.transfer(t, protocol.Options{LastAgent: last})
					Reaches(t, crashed)
					participant.Restart()
					(<-answer).Is(t, protocol.Committed)
					Equal(t, "the outcome on record", w.Finished("t").Outcome, protocol.Committed)
					w.settles(t, 30)
				})
			}
		}
	}
}

func TestStartedTransactionSurvivesTheCoordinatorAndItsInitiator(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	crashed := w.Coordinator().CrashAt(testenv.BeforeDecision)
	initiator := w.AddInitiator()
	id, err := initiator.Start(Context(t), protocol.Transaction{Branches: []protocol.Branch{w.a.Move(-30), w.b.Move(30)}})
	Succeeds(t, err)
	initiator.Crash()
	Reaches(t, crashed)
	w.Coordinator().Restart()
	Got(w.Client().Await(Context(t), id)).Is(t, protocol.Committed)
	w.settles(t, 30)
}

func TestCommitThatRacesTheTimeoutOnTwoCoordinatorsHasOneDecision(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	standby := w.StartCoordinator()
	w.Eventually("the second coordinator stands by", func() bool { return standby.Ready() == nil })
	// The first coordinator has all votes, and is cut off just before it appends its commit. The
	// second takes over, and runs the id into its timeout.
	cut := w.Coordinator().CutAt(testenv.BeforeDecision)
	reached, release := w.b.Hold("move")
	answer := w.transfer(t, protocol.Options{Timeout: protocol.Duration(2 * time.Second)})
	Reaches(t, reached)
	w.b.Hold("move")
	release()
	Reaches(t, cut)
	(<-answer).RolledBack(t, protocol.ReasonVoteTimeout)

	w.Coordinator().Heal()
	w.Eventually("the first coordinator stands by", func() bool { return w.Coordinator().Ready() == nil })
	standby.Stop()
	Equal(t, "the outcome at the first coordinator", w.Finished("t").Outcome, protocol.RolledBack)
	w.settles(t, 0)
}

func TestStoreThatGoesAwayAfterTheFirstCommitFinishesUnaided(t *testing.T) {
	w := newWorldWithEmbeddedNATS(t, Memory)
	crashed := w.b.Participant().CrashAt(testenv.BeforeCommit)
	initiator := w.AddInitiator()
	Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", w.a.Move(-30), w.b.Move(30)) })
	Reaches(t, crashed)
	w.a.Settles(-30)
	initiator.Crash()
	w.StopNATS()
	w.b.Participant().Restart()
	w.Eventually("the coordinator has noticed", func() bool { return w.Coordinator().Ready() != nil })
	w.StartNATS()
	Equal(t, "outcome", w.Finished("t").Outcome, protocol.Committed)
	w.settles(t, 30)
}

func TestStoppingAgentFinishesItsWorkFirst(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	reached, release := w.b.Hold("move")
	answer := w.transfer(t, protocol.Options{})
	Reaches(t, reached)
	stopped := Go(func() (protocol.Result, error) {
		w.b.Participant().Stop()
		return protocol.Result{}, nil
	})
	w.Eventually("b is stopping", func() bool { return w.b.Participant().Ready() != nil })
	release()
	<-stopped
	Equal(t, "b's balance once it has stopped", w.b.Change(1), 30)
	(<-answer).Is(t, protocol.Committed)
}

func TestReplicasShareTheWork(t *testing.T) {
	w := newWorld(t, Postgres, MariaDB)
	tap := NewTap(t, w.Env)
	w.a.AddReplica(agent.Config{})
	w.b.AddReplica(agent.Config{})
	var err error
	for range 20 {
		_, failed := w.Client().Commit(Context(t), "", w.a.Move(-1), w.b.Move(1))
		err = errors.Join(err, failed)
	}
	Succeeds(t, err)
	voters := map[string]bool{}
	for _, record := range tap.Records("b") {
		if record.Kind == protocol.KindVote {
			voters[record.Replica] = true
		}
	}
	Equal(t, "replicas that voted", len(voters), 2)
	w.settles(t, 20)
}

func TestCommitAfterExpiryOrCleanUpIsNeverASuccess(t *testing.T) {
	t.Parallel()
	for retention, want := range map[time.Duration]protocol.Outcome{time.Hour: protocol.RolledBack, time.Second: protocol.Unknown} {
		t.Run(string(want), func(t *testing.T) {
			t.Parallel()
			env := NewUntraced(t, coordinator.Config{Retention: retention})
			a, initiator, ctx := New(t, env, "a"), env.AddInitiator(), Context(t)
			v, err := initiator.Begin(ctx, "t", protocol.Options{})
			Succeeds(t, err)
			_, err = v.Call(ctx, a.Move(-30))
			Succeeds(t, err)
			// The lease runs out, which takes longer than the short retention time.
			initiator.Cut()
			a.Settles(0)
			env.Coordinator().Restart()
			initiator.Heal()
			Got(v.Commit(ctx)).Is(t, want)
			a.Settles(0)
		})
	}
}
