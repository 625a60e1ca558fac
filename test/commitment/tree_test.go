package commitment_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// forward makes an operation of a bank repeat itself at other banks.
func forward(env *testenv.Env, from *Bank, op string, to ...*Bank) {
	from.On(op, func(ctx context.Context, in Move) error {
		below, err := env.Client().Join(ctx)
		for _, bank := range to {
			if err == nil {
				_, err = below.Call(ctx, protocol.Call(bank.Name, op, in))
			}
		}
		return err
	})
}

// tree has the initiator call a and middle, middle call lower, and lower call leaf.
type tree struct {
	*testenv.Env
	a, middle, lower, leaf *Bank
}

func newTree(t *testing.T, config coordinator.Config, middle, leaf Kind) tree {
	t.Helper()
	t.Parallel()
	middleStore, leafStore := NewStore(t, middle), NewStore(t, leaf)
	env := NewEnv(t, config)
	w := tree{
		env, New(t, env, "a"), middleStore.Serve(env, "middle", agent.Config{}),
		New(t, env, "lower"), leafStore.Serve(env, "leaf", agent.Config{}),
	}
	for _, op := range []string{"move", "read"} {
		forward(env, w.middle, op, w.lower)
		forward(env, w.lower, op, w.leaf)
	}
	return w
}

func (w tree) settles(moved int64) {
	w.a.Settles(-moved)
	w.middle.Settles(moved)
	w.lower.Settles(moved)
	w.leaf.Settles(moved)
}

func outline(r protocol.Result) string {
	var parts []string
	for _, b := range r.Branches {
		parts = append(parts, strings.TrimPrefix(fmt.Sprintf("%s>%s:%s", b.Via, b.Agent, b.State), ">"))
	}
	return strings.Join(parts, " ")
}

func TestTreeCommitsInOneTrace(t *testing.T) {
	w := newTree(t, coordinator.Config{LinkTimeout: time.Minute, Shards: 3}, Postgres, MariaDB)
	result := (<-transfer(t, w.Env, protocol.Options{}, w.a, w.middle)).Is(t, protocol.Committed)
	Equal(t, "branches", outline(result), "a:committed middle:committed middle>lower:committed lower>leaf:committed")
	Equal(t, "finished", result.Finished, true)
	w.settles(30)
	WantSpans(t, w.Env, "t", `
syncpoint.transaction
  syncpoint.wave.prepare
    process prepare [a]
    process prepare [middle]
      syncpoint.call [lower]
        process call [lower]
          syncpoint.call [leaf]
            process call [leaf]
          syncpoint.wave.prepare
            process prepare [leaf]
          syncpoint.wave.commit
            process commit [leaf]
      syncpoint.wave.prepare
        process prepare [lower]
      syncpoint.wave.commit
        process commit [lower]
  syncpoint.wave.commit
    process commit [a]
    process commit [middle]
`)
}

func TestTreeRollsBackForANoVoteAboveOrBelow(t *testing.T) {
	w := newTree(t, coordinator.Config{}, Memory, Memory)
	ctx := Context(t)
	_, release := w.a.Hold("read")
	above := Submit(t, w.Env, "above", protocol.Options{}, w.a.Read(), w.a.Move(-5000), w.middle.Move(5000))
	w.Eventually("the leaf has prepared", func() bool { return w.leaf.Held() == 1 })
	release()
	Equal(t, "agent", (<-above).RolledBack(t, protocol.ReasonRefused).Reason.Agent, "a")
	w.settles(0)

	w.leaf.On("move", func(context.Context, Move) error { return agent.Refuse("closed on Sundays") })
	below := Got(w.Client().Commit(ctx, "below", w.a.Move(-30), w.middle.Move(30)))
	below.RolledBack(t, protocol.ReasonRefused)
	Fails(t, below.Err, protocol.ErrRolledBack, "at leaf: closed on Sundays")
	w.settles(0)
}

func TestTreeRecoversFromACrashOfItsMiddleInOneTrace(t *testing.T) {
	t.Parallel()
	for _, point := range []testenv.Point{testenv.BeforePrepare, testenv.AfterPrepare, testenv.BeforeCommit, testenv.AfterCommit} {
		t.Run(string(point), func(t *testing.T) {
			w := newTree(t, coordinator.Config{}, Postgres, Memory)
			crashed := w.middle.Participant().CrashAt(point)
			answer := transfer(t, w.Env, protocol.Options{}, w.a, w.middle)
			Reaches(t, crashed)
			w.middle.Participant().Restart()
			result := (<-answer).Is(t, protocol.Committed)
			w.settles(30)
			for _, span := range w.Spans() {
				Equal(t, "the trace of "+span.Name(), span.SpanContext().TraceID().String(), result.TraceID)
			}
			Equal(t, "the leaf's commit is in the trace", strings.Contains(w.SpanTree("t"), "process commit [leaf]"), true)
		})
	}
}

func TestSubordinatesYesIsJournalledWithItsSuperiorAndSurvivesTheCoordinator(t *testing.T) {
	t.Parallel()
	for _, point := range []testenv.Point{testenv.BeforeDecision, testenv.AfterDecision} {
		t.Run(string(point), func(t *testing.T) {
			w := newTree(t, coordinator.Config{}, Memory, Memory)
			tap := NewTap(t, w.Env)
			crashed := w.Coordinator().CrashAt(point)
			answer := transfer(t, w.Env, protocol.Options{}, w.a, w.middle)
			Reaches(t, crashed)
			journal := ""
			for _, msg := range tap.Messages(subjects.Default.Journal(0)) {
				journal += string(msg.Data)
			}
			Equal(t, "the journal names the superior", strings.Contains(journal, `"agent":"middle"},"started"`), true)
			w.Coordinator().Restart()
			(<-answer).Is(t, protocol.Committed)
			w.settles(30)
		})
	}
}

func TestAgentVotesReadOnlyOnlyIfAllBelowDid(t *testing.T) {
	w := newTree(t, coordinator.Config{LinkTimeout: time.Minute}, Memory, Memory)
	ctx := Context(t)
	result := Got(w.Client().Commit(ctx, "", w.a.Read(), w.middle.Read())).Is(t, protocol.Committed)
	Equal(t, "all read", outline(result), "a:read_only middle:read_only middle>lower:read_only lower>leaf:read_only")

	w.lower.On("read", func(ctx context.Context, _ Move) error {
		below, err := w.Client().Join(ctx)
		if err != nil {
			return err
		}
		return below.AtCommit(w.leaf.Move(30))
	})
	result = Got(w.Client().Commit(ctx, "", w.a.Read(), w.middle.Read())).Is(t, protocol.Committed)
	Equal(t, "the leaf wrote", outline(result), "a:read_only middle:committed middle>lower:committed lower>leaf:committed")
	w.leaf.Settles(30)
}

func TestOnlyALastAgentPicksALastAgent(t *testing.T) {
	w := newTree(t, coordinator.Config{}, Memory, OnePhase)
	refused := <-Submit(t, w.Env, "prepared", protocol.Options{}, w.a.Move(-30), w.middle.Move(30))
	Fails(t, refused.Err, protocol.ErrRolledBack, `agent "leaf" cannot prepare`)
	w.settles(0)

	// The middle is handed the decision, and passes it on to the one that cannot prepare.
	forward(w.Env, w.middle, "move", w.lower, w.leaf)
	w.lower.On("move", nil)
	crashed := w.leaf.Participant().CrashAt(testenv.AfterCommit)
	answer := transfer(t, w.Env, protocol.Options{LastAgent: "middle"}, w.a, w.middle)
	Reaches(t, crashed)
	Equal(t, "branches in doubt", w.a.Held()+w.middle.Held()+w.lower.Held(), 3)
	w.Coordinator().Crash()
	w.Coordinator().Restart()
	w.leaf.Participant().Restart()
	(<-answer).Is(t, protocol.Committed)
	w.settles(30)
}

func TestLastAgentCommitsForItsSubtree(t *testing.T) {
	w := newTree(t, coordinator.Config{}, OnePhase, Memory)
	(<-transfer(t, w.Env, protocol.Options{}, w.a, w.middle)).Is(t, protocol.Committed)
	w.settles(30)
}

func TestDamageTravelsUp(t *testing.T) {
	w := newTree(t, coordinator.Config{}, Memory, Memory)
	_, release := w.a.Hold("move")
	answer := transfer(t, w.Env, protocol.Options{}, w.a, w.middle)
	Until(t, w.Env, "t", "has the middle's vote", func(r protocol.Result) bool { return Count(r, protocol.EventVote) == 1 })
	w.leaf.Participant().Crash()
	forceAt(t, w.leaf, protocol.RolledBack)
	release()
	UntilState(t, w.Env, "t", protocol.StateCommitting)
	w.leaf.Participant().Restart()
	result := (<-answer).Is(t, protocol.Damaged)
	Equal(t, "branches", outline(result), "a:committed middle:committed middle>lower:committed lower>leaf:rolled_back")
	Equal(t, "agent", result.Reason.Agent, "leaf")

	_, err := w.Client().Operator("ops").Forget(Context(t), "t")
	Succeeds(t, err)
	w.Eventually("nothing is unfinished", func() bool { return unfinished(t, w.Env) == 0 })
}

func TestJoinedConversationIsEndedOnlyByItsSuperior(t *testing.T) {
	env, a, b := twoBanks(t)
	_, err := env.Client().Join(Context(t))
	Fails(t, err, protocol.ErrWrongState, "context of an operation")
	a.On("move", func(ctx context.Context, _ Move) error {
		below, err := env.Client().Join(ctx)
		Succeeds(t, err)
		_, err = below.Commit(ctx)
		Fails(t, err, protocol.ErrWrongState, "only its superior")
		return below.RequireRollback(ctx, "not today")
	})
	Fails(t, (<-transfer(t, env, protocol.Options{}, a, b)).Err, protocol.ErrRolledBack, "not today")
	a.Settles(0)
}

func TestAgentThatCallsItselfStopsAtTheDepthLimit(t *testing.T) {
	env, a, b := calmBanks(t)
	forward(env, a, "read", a)
	Fails(t, (<-Submit(t, env, "t", protocol.Options{}, a.Read(), b.Read())).Err, protocol.ErrRolledBack)
	Equal(t, "levels", a.Runs("read"), protocol.MaxTreeDepth)
}

func TestEachValueAtAnAgentWithTheLinkBelowItCutInEachWave(t *testing.T) {
	t.Parallel()
	for _, initiator := range []protocol.Wait{protocol.WaitYes, protocol.WaitNo} {
		for value := range resolvedAtInitiator {
			for name, point := range map[string]testenv.Point{
				"prepare": testenv.BeforePrepare, "commit": testenv.BeforeCommit, "rollback": testenv.BeforeRollback,
			} {
				t.Run(fmt.Sprintf("%s below %s in %s", value, initiator, name), func(t *testing.T) {
					env, a, middle := twoBanksWith(t, agent.Config{}, agent.Config{WaitForOutcome: value})
					leaf, tap := New(t, env, "leaf"), NewTap(t, env)
					forward(env, middle, "move", leaf)
					// The other branch votes last: no, unless the commit wave is the one to be cut.
					amount, want, moved := int64(5000), protocol.RolledBack, int64(0)
					if name == "commit" {
						amount, want, moved = 30, protocol.Committed, 30
					}
					cut := leaf.Participant().CutAt(point)
					_, release := a.Hold("read")
					options := protocol.Options{WaitForOutcome: initiator}
					answer := Submit(t, env, "t", options, a.Read(), a.Move(-amount), middle.Move(amount))
					if name == "prepare" {
						Reaches(t, cut)
					} else {
						Until(t, env, "t", "has the middle's vote", func(r protocol.Result) bool {
							return Count(r, protocol.EventVote) == 1
						})
					}
					release()
					Reaches(t, cut)

					// An agent's value never releases the initiator.
					waits := initiator == protocol.WaitYes
					if waits {
						env.Eventually("resync with the leaf has failed", func() bool {
							return tap.Notices(protocol.NoticeResyncFailed) > 0
						})
						stillWaits(t, answer)
						leaf.Participant().Heal()
					}
					Equal(t, "finished", (<-answer).Is(t, want).Finished, waits)
					leaf.Participant().Heal()
					env.Finished("t")
					leaf.Settles(moved)
				})
			}
		}
	}
}

func TestEachBranchInDoubtNamesAllTheOtherAgents(t *testing.T) {
	w := newTree(t, coordinator.Config{Logger: Quiet}, Postgres, MariaDB)
	z := New(t, w.Env, "z")
	v := converse(t, w.Client(), "t", w.a.Move(-30), w.middle.Move(30), z.Move(1))
	cut := z.Participant().CutAt(testenv.AfterPrepare)
	Go(func() (protocol.Result, error) { return v.Commit(Context(t)) })
	Reaches(t, cut)
	banks := []*Bank{w.a, w.leaf, w.lower, w.middle, z}
	for i, bank := range banks {
		var doubts []agent.Doubt
		w.Eventually(bank.Name+" is in doubt", func() bool {
			doubts, _ = bank.Offline().InDoubt(Context(t))
			return len(doubts) == 1
		})
		others := slices.Delete([]string{"a", "leaf", "lower", "middle", "z"}, i, i+1)
		Equal(t, "the peers of "+bank.Name, fmt.Sprint(slices.Sorted(slices.Values(doubts[0].Peers))), fmt.Sprint(others))
	}
	z.Participant().Heal()
	w.Finished("t")
}
