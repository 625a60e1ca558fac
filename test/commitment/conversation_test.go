package commitment_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

type beginner interface {
	Begin(ctx context.Context, id string, options protocol.Options) (*coordinator.Conversation, error)
}

// converse begins a conversation and makes the calls.
func converse(t *testing.T, with beginner, id string, calls ...protocol.Branch) *coordinator.Conversation {
	t.Helper()
	return converseWithin(t, 0, with, id, calls...)
}

func converseWithin(t *testing.T, timeout time.Duration, with beginner, id string, calls ...protocol.Branch) *coordinator.Conversation {
	t.Helper()
	ctx := Context(t)
	v, err := with.Begin(ctx, id, protocol.Options{Timeout: protocol.Duration(timeout)})
	Succeeds(t, err)
	for _, call := range calls {
		_, err := v.Call(ctx, call)
		Succeeds(t, err)
	}
	return v
}

func TestConversationUsesResultsAndCommitsWithAnIdentification(t *testing.T) {
	t.Parallel()
	for _, pair := range [][2]Kind{{Memory, Memory}, {Postgres, MariaDB}, {MariaDB, SQLite}} {
		t.Run(string(pair[0])+" to "+string(pair[1]), func(t *testing.T) {
			env, a, b := banksOn(t, pair[0], pair[1])
			ctx := Context(t)
			v := converse(t, env.Client(), "t", a.Move(-100))
			balance, err := coordinator.Call[int64](ctx, v, a.Read())
			Succeeds(t, err)
			Equal(t, "the balance inside", balance, Opening-100)
			Equal(t, "the balance outside", a.Change(1), 0)
			_, err = v.Call(ctx, b.Move(balance/10))
			Succeeds(t, err)
			Succeeds(t, v.AtCommit(b.Move(10)))
			Succeeds(t, v.SetCommitID("row 17"))
			result := Got(v.Commit(ctx)).Is(t, protocol.Committed)
			Equal(t, "ending", result.Ending, protocol.Explicit)
			Equal(t, "the identification on record", env.Finished("t").CommitID, "row 17")
			a.Settles(-100)
			b.Settles(100)
		})
	}
}

func TestConversationThatOnlyReadVotesReadOnly(t *testing.T) {
	env, a, b := banksOn(t, Postgres, MariaDB)
	result := Got(converse(t, env.Client(), "t", a.Read(), b.Read()).Commit(Context(t))).Is(t, protocol.Committed)
	Equal(t, "state", result.State, protocol.StateReadOnly)
}

func TestRollbackUndoesAConversationAndFreesItsLocks(t *testing.T) {
	env, a, b := banksOn(t, Postgres, MariaDB)
	result, err := converse(t, env.Client(), "t", a.Move(-30), b.Move(30)).Rollback(Context(t))
	Succeeds(t, err)
	Equal(t, "the result", [3]string{string(result.Outcome), string(result.Ending), string(result.Reason.Code)},
		[3]string{"rolled_back", "explicit", "requested"})
	next := Got(env.Client().Commit(Context(t), "u", a.Move(-1), b.Move(1))).Is(t, protocol.Committed)
	Equal(t, "attempts of the next transaction", next.Attempts, 1)
	a.Settles(-1)
}

func TestRollbackRequiredAcceptsOnlyRollback(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx := Context(t)
	for id, spoil := range map[string]func(v *coordinator.Conversation){
		"marked": func(v *coordinator.Conversation) { Succeeds(t, v.RequireRollback(ctx, "the order is void")) },
		"refused": func(v *coordinator.Conversation) {
			_, err := v.Call(ctx, b.Move(-5000))
			Fails(t, err, protocol.ErrRolledBack, "insufficient funds")
		},
	} {
		v := converse(t, env.Client(), id, a.Move(-30))
		spoil(v)
		_, err := v.Call(ctx, a.Read())
		Fails(t, err, protocol.ErrWrongState, "rollback_required")
		_, err = v.Commit(ctx)
		Fails(t, err, protocol.ErrWrongState, "only rollback is accepted")
		UntilState(t, env, id, protocol.StateRollbackRequired)
		_, err = v.Rollback(ctx)
		Succeeds(t, err)
		a.Settles(0)
	}
}

func TestCallsInTheWrongStateOrWithBadInputChangeNothing(t *testing.T) {
	env, a, b := banksOn(t, OnePhase, OnePhase)
	ctx := Context(t)
	v := converse(t, env.Client(), "t", a.Move(-30))
	_, err := env.Client().Begin(ctx, "t", protocol.Options{})
	Fails(t, err, protocol.ErrWrongState, "another caller")
	_, err = v.Call(ctx, a.Call("mint", 1))
	Fails(t, err, protocol.ErrInvalid, "unknown operation")
	_, err = v.Call(ctx, b.Move(30))
	Fails(t, err, protocol.ErrInvalid, "cannot prepare")
	Fails(t, v.SetCommitID(strings.Repeat("x", protocol.MaxCommitIDBytes+1)), protocol.ErrInvalid, "the limit is 4000")
	Succeeds(t, v.SetCommitID(strings.Repeat("x", protocol.MaxCommitIDBytes)))
	Got(v.Commit(ctx)).Is(t, protocol.Committed)

	_, err = v.Call(ctx, a.Read())
	Fails(t, err, protocol.ErrWrongState)
	_, err = v.Commit(ctx)
	Fails(t, err, protocol.ErrWrongState)
	_, err = v.Rollback(ctx)
	Fails(t, err, protocol.ErrWrongState, "committed")
	_, err = env.Client().Begin(ctx, "t", protocol.Options{})
	Fails(t, err, protocol.ErrIDReused, "committed")
	a.Settles(-30)
	Equal(t, "b's operations", b.Runs("move"), 0)
}

func TestBranchStaysOnTheReplicaThatHoldsItsConnection(t *testing.T) {
	env, a, _ := banksOn(t, Postgres, Memory)
	a.AddReplica(agent.Config{})
	a.AddReplica(agent.Config{})
	v := converse(t, env.Client(), "t")
	for i := range int64(10) {
		balance, err := coordinator.Call[int64](Context(t), v, a.Move(1))
		Succeeds(t, err)
		Equal(t, "balance", balance, Opening+i+1)
	}
	Got(v.Commit(Context(t))).Is(t, protocol.Committed)
	a.Settles(10)
}

func TestLostWorkIsRefusedNotTakenForReadOnly(t *testing.T) {
	for _, last := range []string{"b", protocol.NoLastAgent} {
		t.Run("last agent "+last, func(t *testing.T) {
			env, a, b := twoBanks(t)
			ctx := Context(t)
			v, err := env.Client().Begin(ctx, "t", protocol.Options{LastAgent: last})
			Succeeds(t, err)
			_, errA := v.Call(ctx, a.Move(-30))
			_, errB := v.Call(ctx, b.Move(30))
			Succeeds(t, errors.Join(errA, errB))
			b.Participant().Crash()
			b.Participant().Restart()
			Equal(t, "agent", Got(v.Commit(ctx)).RolledBack(t, protocol.ReasonLostWork).Reason.Agent, "b")
			a.Settles(0)
			b.Settles(0)
		})
	}
}

func TestDeathOfAReplicaRollsTheConversationBackAndFreesTheOthersLocks(t *testing.T) {
	env, a, b := twoBanks(t)
	v := converseWithin(t, 3*time.Second, env.Client(), "t", a.Move(-30), b.Move(30))
	b.Participant().Crash()
	a.Settles(0)
	_, err := v.Call(Context(t), a.Read())
	Fails(t, err, protocol.ErrRolledBack, "lost_work")
}

func TestDeathOfTheInitiatorRollsTheConversationBackAndFreesItsID(t *testing.T) {
	env, a, b := twoBanks(t)
	initiator := env.AddInitiator()
	converse(t, initiator, "t", a.Move(-30), b.Move(30))
	initiator.Crash()
	a.Settles(0)
	b.Settles(0)
	Got(converse(t, env.Client(), "t", a.Move(-1)).Commit(Context(t))).Is(t, protocol.Committed)
}

func TestConversationOutlivesItsLeaseWhileItsInitiatorLives(t *testing.T) {
	env, a, b := twoBanks(t)
	initiator := env.AddInitiator()
	living := converse(t, env.Client(), "living", a.Move(-30))
	converse(t, initiator, "dying", b.Move(30))
	initiator.Crash()
	b.Settles(0)
	Got(living.Commit(Context(t))).Is(t, protocol.Committed)
}

func TestEndOfItsContextRollsAConversationBack(t *testing.T) {
	env, a, _ := twoBanks(t)
	ctx, cancel := context.WithCancel(Context(t))
	v, err := env.Client().Begin(ctx, "t", protocol.Options{})
	Succeeds(t, err)
	_, err = v.Call(ctx, a.Move(-30))
	Succeeds(t, err)
	cancel()
	a.Settles(0)
	Got(v.Commit(Context(t))).RolledBack(t, protocol.ReasonInterrupted)
}

func TestUnpreparedBranchWhoseTransactionIsGoneRollsBack(t *testing.T) {
	for name, restart := range map[string]bool{"the next coordinator does not know it": true, "no coordinator answers": false} {
		t.Run(name, func(t *testing.T) {
			env, a, _ := twoBanks(t)
			converseWithin(t, 3*time.Second, env.Client(), "t", a.Move(-30))
			env.Coordinator().Crash()
			if restart {
				env.Coordinator().Restart()
			}
			a.Settles(0)
		})
	}
}

func TestBlockThatReturnsNilCommitsImplicitlyAndOnce(t *testing.T) {
	env, a, b := twoBanks(t)
	for range 2 {
		result := Got(env.Client().Do(Context(t), "t", moving(a, b, nil))).Is(t, protocol.Committed)
		Equal(t, "ending", result.Ending, protocol.Implicit)
	}
	Equal(t, "the ending on record", env.Finished("t").Ending, protocol.Implicit)
	a.Settles(-30)
	b.Settles(30)
}

// moving is a block that moves 30 from a to b, and then ends as told.
func moving(a, b *Bank, end func(*coordinator.Conversation) error) coordinator.Block {
	return func(ctx context.Context, v *coordinator.Conversation) error {
		if _, err := v.Call(ctx, a.Move(-30)); err != nil {
			return err
		}
		if _, err := v.Call(ctx, b.Move(30)); err != nil || end == nil {
			return err
		}
		return end(v)
	}
}

var errBlock = errors.New("the block gives up")

type failingCloser struct{}

func (failingCloser) Close() error { return errBlock }

func TestBlockRollsBackImplicitlyOnAnErrorOrAFailureToClose(t *testing.T) {
	env, a, b := twoBanks(t)
	for id, end := range map[string]func(*coordinator.Conversation) error{
		"error": func(*coordinator.Conversation) error { return errBlock },
		"close": func(v *coordinator.Conversation) error {
			v.Own(failingCloser{})
			return nil
		},
	} {
		got := Got(env.Client().Do(Context(t), id, moving(a, b, end)))
		Equal(t, "ending", got.Is(t, protocol.RolledBack).Ending, protocol.Implicit)
		Fails(t, got.Err, errBlock)
		a.Settles(0)
	}
}

func TestBlockThatPanicsRollsBackAndThePanicGoesOn(t *testing.T) {
	env, a, b := twoBanks(t)
	defer func() {
		Equal(t, "the panic", recover(), any("boom"))
		Equal(t, "outcome", env.Finished("t").Outcome, protocol.RolledBack)
		a.Settles(0)
	}()
	_, _ = env.Client().Do(Context(t), "t", moving(a, b, func(*coordinator.Conversation) error { panic("boom") }))
}

func TestBlockThatSwallowsARefusalDoesNotCommit(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx := Context(t)
	Got(env.Client().Do(ctx, "t", moving(a, b, func(v *coordinator.Conversation) error {
		_, _ = v.Call(ctx, b.Move(-5000))
		return nil
	}))).RolledBack(t, protocol.ReasonRefused)
	a.Settles(0)
}

func TestSpanTreeOfAConversation(t *testing.T) {
	env, a, b := calmBanks(t)
	Got(env.Client().Do(Context(t), "t", moving(a, b, nil))).Is(t, protocol.Committed)
	WantSpans(t, env, "t", `
syncpoint.transaction
  syncpoint.call [a]
    process call [a]
  syncpoint.call [b]
    process call [b]
  syncpoint.wave.prepare
    process prepare [a]
    process prepare [b]
  syncpoint.wave.commit
    process commit [a]
    process commit [b]
`)
}
