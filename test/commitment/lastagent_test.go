package commitment_test

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestNamedLastAgentCommitsInOnePhaseAfterTheOthersPrepared(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	reached, release := b.Hold("move")
	answer := transfer(t, env, protocol.Options{LastAgent: "b"}, a, b)
	Reaches(t, reached)
	pending := UntilState(t, env, "t", protocol.StateLastAgentPending)
	Equal(t, "a's state", pending.Branches[0].State, protocol.StatePrepared)
	Equal(t, "outcome", pending.Outcome, protocol.Pending)
	release()
	Equal(t, "b is the last agent", (<-answer).Is(t, protocol.Committed).Branches[1].LastAgent, true)
	Equal(t, "b's records", tap.Kinds("b"), "handoff ack")
	a.Settles(-30)
	b.Settles(30)
}

func TestLastAgentsRefusalRollsTheOthersBack(t *testing.T) {
	env, a, b := banksOn(t, Postgres, SQLite)
	result := Got(env.Client().Commit(Context(t), "t", a.Move(5000), b.Move(-5000))).RolledBack(t, protocol.ReasonRefused)
	Equal(t, "agent", result.Reason.Agent, "b")
	a.Settles(0)
	b.Settles(0)
}

func TestLastAgentIsChosen(t *testing.T) {
	env, a, b := banksOn(t, OnePhase, Memory)
	for name, test := range map[string]struct {
		options  protocol.Options
		branches []protocol.Branch
		want     bool
	}{
		"when it cannot prepare":     {branches: []protocol.Branch{a.Move(1), b.Move(1)}, want: true},
		"when it is the only branch": {branches: []protocol.Branch{b.Move(1)}, want: true},
		"never with none":            {options: protocol.Options{LastAgent: protocol.NoLastAgent}, branches: []protocol.Branch{b.Move(1)}},
	} {
		result := (<-Submit(t, env, name, test.options, test.branches...)).Is(t, protocol.Committed)
		Equal(t, name, result.Branches[0].LastAgent, test.want)
	}
}

func TestBranchesThatCannotAllPrepareAreRefusedBeforeAnyWork(t *testing.T) {
	env, a, b := banksOn(t, SQLite, PostgresWithoutPrepare)
	c := New(t, env, "c")
	Fails(t, (<-transfer(t, env, protocol.Options{}, a, b)).Err, protocol.ErrInvalid,
		`agent "a" and agent "b" cannot prepare`, "confirm and cancel")
	Fails(t, (<-transfer(t, env, protocol.Options{LastAgent: "none"}, a, c)).Err, protocol.ErrInvalid,
		`agent "a" cannot prepare`, "leave last_agent out")
	Fails(t, (<-transfer(t, env, protocol.Options{LastAgent: "c"}, a, c)).Err, protocol.ErrInvalid, `agent "a" cannot prepare`)
	Fails(t, (<-transfer(t, env, protocol.Options{LastAgent: "b"}, a, c)).Err, protocol.ErrInvalid, `"b" has no branch`)
	Equal(t, "operations run", a.Runs("move")+b.Runs("move")+c.Runs("move"), 0)
}

func TestAfterTheHandoffNoTimeoutDecides(t *testing.T) {
	t.Parallel()
	for point, want := range map[testenv.Point]int64{testenv.AfterCommit: 30, testenv.BeforeCommit: 0} {
		t.Run("the last agent crashes "+string(point), func(t *testing.T) {
			env, a, b := banksOn(t, Memory, SQLite)
			crashed := b.Participant().CrashAt(point)
			answer := transfer(t, env, protocol.Options{Timeout: 10 * brief, WaitForOutcome: protocol.WaitNo}, a, b)
			Reaches(t, crashed)
			Until(t, env, "t", "has asked the last agent twice", func(r protocol.Result) bool {
				last := r.Timeline[len(r.Timeline)-1]
				return last.Detail == "no answer to ask"
			})
			stillWaits(t, answer)
			Equal(t, "branches that a holds", a.Held(), 1)

			// A copy of the handoff may wait in the stream. Either it wins, or the question does.
			b.Participant().Restart()
			got := <-answer
			if got.Outcome == protocol.Committed {
				want = 30
			} else {
				got.RolledBack(t, protocol.ReasonVoteTimeout)
			}
			env.Finished("t")
			Equal(t, "the caller was told of a commit", got.Err == nil, want == 30)
			a.Settles(-want)
			b.Settles(want)
		})
	}
}

func TestLastAgentThatWasAskedNeverCommitsLater(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	crashed := env.Coordinator().CrashAt(testenv.AfterHandoff)
	initiator := env.AddInitiator()
	Go(func() (protocol.Result, error) {
		return initiator.Submit(Context(t), protocol.Transaction{
			ID: "t", Options: protocol.Options{LastAgent: "b"}, Branches: []protocol.Branch{a.Move(-30), b.Move(30)},
		})
	})
	Reaches(t, crashed)
	initiator.Crash()
	env.Coordinator().Restart()
	a.Settles(0)

	// The handoff of the crashed coordinator turns up after all.
	late := tap.Records("b")[0]
	Equal(t, "b's first record", late.Kind, protocol.KindAsk)
	late.Kind, late.Calls = protocol.KindHandoff, []protocol.Invocation{{Op: "move", Args: b.Move(30).Args}}
	Equal(t, "the answer to the late handoff", Inject(t, env, tap, "b", late).Outcome, protocol.RolledBack)
	b.Settles(0)
}

func TestNoHandoffToALastAgentThatIsKnownToBeAway(t *testing.T) {
	env, a, b := banksOn(t, Memory, OnePhase)
	b.Participant().Stop()
	env.Eventually("b is offline", func() bool {
		agents, err := env.Client().Agents(Context(t))
		return err == nil && agents[0].Online && !agents[1].Online
	})
	result := (<-transfer(t, env, protocol.Options{Timeout: 10 * brief}, a, b)).RolledBack(t, protocol.ReasonVoteTimeout)
	Equal(t, "agent", result.Reason.Agent, "b")
	a.Settles(0)
}

func TestOperationThatDeclaresItOnlyReadsNeedNotPrepareAndIsHeldToIt(t *testing.T) {
	t.Parallel()
	env, rates, ctx := NewUntraced(t, coordinator.Config{}), memory.NewStore(), Context(t)
	writer := NewStore(t, OnePhase).Serve(env, "writer", agent.Config{})
	service := testenv.Agent(env, "rates", memory.NewOnePhase(rates))
	agent.Handle(service, "rate", func(ctx context.Context, tx *memory.Tx, cheat bool) (int64, error) {
		if cheat {
			return tx.Add(ctx, "rate", 1)
		}
		return tx.Get("rate"), nil
	}).ReadOnly()
	result := Got(env.Client().Commit(ctx, "", protocol.Call("rates", "rate", false), writer.Move(1))).Is(t, protocol.Committed)
	Equal(t, "the reader's state", result.Branches[0].State, protocol.StateReadOnly)
	Fails(t, Got(env.Client().Commit(ctx, "", protocol.Call("rates", "rate", true), writer.Move(1))).Err, protocol.ErrRolledBack, "read")
	Equal(t, "rate", rates.Get("rate"), 0)
	writer.Settles(1)
}
