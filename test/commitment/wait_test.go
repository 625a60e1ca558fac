package commitment_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// resolvedAtInitiator has each value of the option, and what it means with nobody to inherit from.
var resolvedAtInitiator = map[protocol.Wait]protocol.Wait{
	protocol.WaitYes: protocol.WaitYes, protocol.WaitInheritOrYes: protocol.WaitYes,
	protocol.WaitNo: protocol.WaitNo, protocol.WaitInheritOrNo: protocol.WaitNo,
}

func TestWaitForOutcomeChangesNothingWithoutFailures(t *testing.T) {
	env, a, b := twoBanks(t)
	for value, resolved := range resolvedAtInitiator {
		options := protocol.Options{WaitForOutcome: value}
		result := (<-Submit(t, env, string(value), options, a.Move(-1), b.Move(1))).Is(t, protocol.Committed)
		Equal(t, "finished", result.Finished, true)
		Equal(t, "resync in progress", result.ResyncInProgress, false)
		Equal(t, "the value that applied", result.WaitForOutcome, resolved)
	}
}

// cutWave is a failure of b's link in one wave.
type cutWave struct {
	// cut starts the transaction "t", and returns once the link is cut.
	cut     func(t *testing.T, env *testenv.Env, options protocol.Options, a, b *Bank) <-chan Answer
	outcome protocol.Outcome
	moved   int64
}

var cutWaves = map[string]cutWave{
	"prepare": {
		outcome: protocol.RolledBack,
		cut: func(t *testing.T, env *testenv.Env, options protocol.Options, a, b *Bank) <-chan Answer {
			b.Participant().Cut()
			options.Timeout = brief
			return transfer(t, env, options, a, b)
		},
	},
	"commit": {
		outcome: protocol.Committed, moved: 30,
		cut: func(t *testing.T, env *testenv.Env, options protocol.Options, a, b *Bank) <-chan Answer {
			cut := b.Participant().CutAt(testenv.BeforeCommit)
			answer := transfer(t, env, options, a, b)
			Reaches(t, cut)
			return answer
		},
	},
	"rollback": {
		outcome: protocol.RolledBack,
		cut: func(t *testing.T, env *testenv.Env, options protocol.Options, a, b *Bank) <-chan Answer {
			cut := b.Participant().CutAt(testenv.BeforeRollback)
			answer := Submit(t, env, "t", options, a.Move(-5000), b.Move(5000))
			Reaches(t, cut)
			return answer
		},
	},
}

func TestEachValueAtTheInitiatorWithTheLinkCutInEachWave(t *testing.T) {
	t.Parallel()
	for value, resolved := range resolvedAtInitiator {
		for name, wave := range cutWaves {
			t.Run(string(value)+" in "+name, func(t *testing.T) {
				env, a, b := twoBanks(t)
				answer := wave.cut(t, env, protocol.Options{WaitForOutcome: value}, a, b)
				if resolved == protocol.WaitYes {
					untilResyncs(t, env)
					stillWaits(t, answer)
					b.Participant().Heal()
				}
				result := (<-answer).Is(t, wave.outcome)
				Equal(t, "finished", result.Finished, resolved == protocol.WaitYes)
				// A rollback to a presumed-abort agent needs no resync.
				Equal(t, "resync in progress", result.ResyncInProgress, resolved == protocol.WaitNo && wave.outcome == protocol.Committed)

				b.Participant().Heal()
				env.Finished("t")
				a.Settles(-wave.moved)
				b.Settles(wave.moved)
			})
		}
	}
}

func TestRollbackToAPresumedNothingAgentNeedsResync(t *testing.T) {
	env, a, b := twoBanksWith(t, agent.Config{}, agent.Config{PresumeNothing: true})
	result := (<-cutWaves["rollback"].cut(t, env, protocol.Options{WaitForOutcome: protocol.WaitNo}, a, b)).Is(t, protocol.RolledBack)
	Equal(t, "resync in progress", result.ResyncInProgress, true)
}

func TestAgentInheritsTheInitiatorsValueOnlyUnderPresumedAbort(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{})
	for value, own := range resolvedAtInitiator {
		for name, presumeNothing := range map[string]bool{"abort": false, "nothing": true} {
			config := agent.Config{WaitForOutcome: value, PresumeNothing: presumeNothing}
			bank := NewStore(t, Memory).Serve(env, string(value)+"-"+name, config)
			for _, initiator := range []protocol.Wait{protocol.WaitYes, protocol.WaitNo} {
				want := own
				if value != own && !presumeNothing {
					want = initiator
				}
				result := (<-Submit(t, env, "", protocol.Options{WaitForOutcome: initiator}, bank.Move(1))).Is(t, protocol.Committed)
				Equal(t, bank.Name+" under "+string(initiator), cmp.Or(result.Branches[0].WaitForOutcome, result.WaitForOutcome), want)
			}
		}
	}
}

func TestResyncGoesOnInTheBackgroundAndItsNoticesAreFolded(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	(<-cutWaves["commit"].cut(t, env, protocol.Options{WaitForOutcome: protocol.WaitNo}, a, b)).Is(t, protocol.Committed)
	untilResyncs(t, env)
	Equal(t, "notices", tap.Notices(protocol.NoticeResyncFailed), 1)
	page, err := env.Client().List(Context(t), protocol.Filter{Attention: true})
	Succeeds(t, err)
	Equal(t, "transactions that need attention", len(page.Results), 1)
	b.Participant().Heal()
	Equal(t, "resync in progress at the end", env.Finished("t").ResyncInProgress, false)
}

func TestUnsetMeansNoWhenTheFirstAgentIsAPlainDatabase(t *testing.T) {
	env, plain, b := twoBanksWith(t, agent.Config{PlainDatabase: true}, agent.Config{})
	ctx := Context(t)
	plainFirst := Got(env.Client().Commit(ctx, "", plain.Move(1), b.Move(1))).Is(t, protocol.Committed)
	Equal(t, "plain database first", plainFirst.WaitForOutcome, protocol.WaitNo)
	plainSecond := Got(env.Client().Commit(ctx, "", b.Move(1), plain.Move(1))).Is(t, protocol.Committed)
	Equal(t, "plain database second", plainSecond.WaitForOutcome, protocol.WaitYes)
}

func TestNobodyWaitsForAnAgentThatSaysSo(t *testing.T) {
	env, a, b := twoBanksWith(t, agent.Config{}, agent.Config{NobodyWaits: true})
	result := (<-cutWaves["commit"].cut(t, env, protocol.Options{WaitForOutcome: protocol.WaitYes}, a, b)).Is(t, protocol.Committed)
	Equal(t, "resync in progress", result.ResyncInProgress, true)
}

func TestCallerWhoseContextEndsIsToldUnknownAndTheTransactionGoesOn(t *testing.T) {
	env, a, b := twoBanks(t)
	reached, release := b.Hold("move")
	ctx, cancel := context.WithCancel(Context(t))
	answer := Go(func() (protocol.Result, error) { return env.Client().Commit(ctx, "", a.Move(-30), b.Move(30)) })
	Reaches(t, reached)
	cancel()
	got := <-answer
	id := got.Is(t, protocol.Unknown).ID
	Fails(t, got.Err, context.Canceled, id)
	release()
	Equal(t, "outcome", env.Finished(id).Outcome, protocol.Committed)
}

func TestAcceptReliableReturnsWithoutTheAcknowledgementsOfReliableAgents(t *testing.T) {
	env, a, b := twoBanks(t)
	result := (<-cutWaves["commit"].cut(t, env, protocol.Options{AcceptReliable: true}, a, b)).Is(t, protocol.Committed)
	Equal(t, "finished", result.Finished, false)
	b.Participant().Heal()
	env.Finished("t")
}

func TestAcceptReliableStillWaitsForAnAgentThatMayForce(t *testing.T) {
	env, a, b := twoBanksWith(t, agent.Config{}, agent.Config{OnEnd: protocol.OnEndRollback, Instance: "one"})
	answer := cutWaves["commit"].cut(t, env, protocol.Options{AcceptReliable: true}, a, b)
	untilResyncs(t, env)
	stillWaits(t, answer)
	b.Participant().Heal()
	Equal(t, "finished", (<-answer).Is(t, protocol.Committed).Finished, true)
}

func TestCallerWhoseContextEndsDuringResyncIsToldTheDecision(t *testing.T) {
	env, a, b := twoBanks(t)
	b.Participant().Stop()
	ctx, cancel := context.WithCancel(Context(t))
	answer := Go(func() (protocol.Result, error) {
		return env.Client().Submit(ctx, protocol.Transaction{
			ID: "t", Branches: []protocol.Branch{a.Move(-30), b.Move(30)}, Options: protocol.Options{Timeout: brief},
		})
	})
	untilResyncs(t, env)
	cancel()
	result := (<-answer).RolledBack(t, protocol.ReasonVoteTimeout)
	Equal(t, "status", result.Reason.Status, 122)
	Equal(t, "resync in progress", result.ResyncInProgress, true)
}

func TestFailedPrepareNeedsNoResyncWhenNobodyWaits(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	(<-cutWaves["prepare"].cut(t, env, protocol.Options{WaitForOutcome: protocol.WaitNo}, a, b)).Is(t, protocol.RolledBack)
	// A later transaction that waits shows how long a notice takes.
	Submit(t, env, "waits", protocol.Options{Timeout: brief}, a.Read(), b.Read())
	Until(t, env, "waits", "has failed to resync", func(r protocol.Result) bool { return Count(r, protocol.EventResync) > 2 })
	Equal(t, "notices", tap.Notices(protocol.NoticeResyncFailed), 1)
	failed, err := env.Client().Lookup(Context(t), "t")
	Succeeds(t, err)
	// The agent that has prepared may ask for the decision by itself, if that is slow to come.
	failed.Timeline = slices.DeleteFunc(failed.Timeline, func(e protocol.Event) bool { return e.Agent == "a" })
	Equal(t, "resyncs", Count(failed, protocol.EventResync), 0)
}

func TestInitiatorThatDoesNotWaitIsNotHeldByItsOwnLink(t *testing.T) {
	impatient := protocol.Options{WaitForOutcome: protocol.WaitNo}
	onEachOwnDatabase(t, coordinator.Config{Logger: Quiet}, func(t *testing.T, s shop) {
		initiator, ctx := s.AddInitiator(), Context(t)
		v, err := initiator.Begin(ctx, "rolled back", impatient)
		Succeeds(t, err)
		_, err = v.Call(ctx, s.remote.Move(-1))
		Succeeds(t, err)
		initiator.Cut()
		result, err := v.Rollback(ctx)
		Succeeds(t, errors.Join(err, ctx.Err()))
		Equal(t, "the rollback", fmt.Sprint(result.Outcome, " ", result.ResyncInProgress), "rolled_back false")

		initiator.Heal()
		debit := s.debit(30)
		debit.Options = impatient
		cutOff := around{LastAgent: s.credit(t, "own"), before: initiator.Cut}
		result = Got(initiator.SubmitWith(ctx, debit, cutOff)).Is(t, protocol.Committed)
		Succeeds(t, ctx.Err())
		Equal(t, "resync in progress", result.ResyncInProgress, true)
		s.Finished("t")
		s.settles(30)
	})
}
