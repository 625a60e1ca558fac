package sagas_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// refundedByHand has the operator refund a's debit, whose compensation is stuck once lose has run.
func refundedByHand(t *testing.T, lose func(a *Bank)) (*testenv.Env, *Bank) {
	t.Parallel()
	store := NewStore(t, Postgres)
	env := testenv.NewWith(t, coordinator.Config{Logger: Quiet})
	a, b, ctx := store.Serve(env, "a", agent.Config{}), New(t, env, "b"), Context(t)
	_, release := refusedOnRelease(t, env, a.Move(-30).As("debit"), b)
	lose(a)
	release()
	untilStep(t, env, 0, "is stuck", func(s protocol.StepResult) bool { return s.Stuck })
	_, err := store.DB.ExecContext(ctx, "UPDATE accounts SET balance = balance + 30 WHERE id = 1")
	Succeeds(t, err)
	_, err = env.Client().Operator("ops").MarkCompensated(ctx, "s", "debit")
	Succeeds(t, err)
	Got(env.Client().Await(ctx, "s")).Is(t, protocol.Compensated)
	return env, a
}

func TestCompensationThatWasDoneByHandDoesNotRunWhenItsAgentReturns(t *testing.T) {
	env, a := refundedByHand(t, func(a *Bank) { a.Participant().Stop() })
	tap := NewTap(t, env)
	env.Coordinator().Restart()
	a.Participant().Restart()
	env.Eventually("a has answered", func() bool { return strings.Contains(tap.Kinds("a"), "ack") })
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Compensated)
	a.Settles(0)
}

func TestCompensationThatRanAndWasDoneByHandTooIsDamage(t *testing.T) {
	env, a := refundedByHand(t, func(a *Bank) {
		a.On("compensate", func(context.Context, Move) error {
			a.Participant().Cut()
			return nil
		})
	})
	tap := NewTap(t, env)
	a.Participant().Heal()
	env.Eventually("the operator is told", func() bool { return tap.Notices(protocol.NoticeDamage) > 0 })
	env.Coordinator().Restart()
	Fails(t, Got(env.Client().Await(Context(t), "s")).Err, protocol.ErrDamaged,
		"ops marked the compensation as done, and the agent has run it too")
	_, err := env.Client().Operator("ops").Forget(Context(t), "s")
	Succeeds(t, err)
	Equal(t, "forgotten", env.Finished("s").Forgotten, true)
}

// payAt runs a saga whose pivot is a call of the handler, which is given the call's number.
func payAt(t *testing.T, handler func(ctx context.Context, call int64) int) (*testenv.Env, *Bank, <-chan Answer) {
	t.Parallel()
	var calls atomic.Int64
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(handler(r.Context(), calls.Add(1)))
	}))
	t.Cleanup(service.Close)
	env := testenv.NewWith(t, coordinator.Config{Logger: Quiet})
	text := fmt.Sprintf("name: cards\nhttp: {url: %q, timeout: 2s}\noperations:\n  charge: {path: /charge}\n", service.URL)
	file, err := agentfile.Parse(strings.NewReader(text), os.LookupEnv)
	Succeeds(t, err)
	file.Config.Logger = Quiet
	cards, release, err := file.Open(t.Context(), env.Conn())
	Succeeds(t, err)
	ended := Go(func() (protocol.Result, error) { return protocol.Result{}, cards.Run(t.Context()) })
	t.Cleanup(func() {
		<-ended
		release()
	})
	env.Eventually("the agent is ready", func() bool { return cards.Ready() == nil })
	a := New(t, env, "a")
	charge := quickly(pivot(protocol.Call("cards", "charge", struct{}{}).As("charge")), 0)
	return env, a, run(t, env, protocol.Options{}, a.Move(-30).As("hold"), charge)
}

// stillRunning never answers the first call, and answers 409 until done is set.
func stillRunning(done *atomic.Bool) func(context.Context, int64) int {
	return func(ctx context.Context, call int64) int {
		if call == 1 {
			<-ctx.Done()
		}
		if done.Load() {
			return http.StatusOK
		}
		return http.StatusConflict
	}
}

func TestPivotsNoAfterAnUnansweredTryUndoesNothing(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]struct {
		mark    func(coordinator.Operator, context.Context, string, string) (protocol.Result, error)
		outcome protocol.Outcome
		moved   int64
	}{
		"the service finishes":        {nil, protocol.Completed, 30},
		"an operator finds it done":   {coordinator.Operator.MarkDone, protocol.Completed, 30},
		"an operator finds it undone": {coordinator.Operator.MarkRefused, protocol.Compensated, 0},
	} {
		t.Run(name, func(t *testing.T) {
			var done atomic.Bool
			env, a, answer := payAt(t, stillRunning(&done))
			step := untilStep(t, env, 1, "needs an operator, or is refused", func(s protocol.StepResult) bool {
				return s.NeedsOperator || s.State == protocol.StateRefused
			})
			Equal(t, "state", step.State, protocol.StateRunning)
			Equal(t, "change at a", a.Change(1), -30)
			if done.Store(end.mark == nil); end.mark != nil {
				_, err := end.mark(env.Client().Operator("ops"), Context(t), "s", "charge")
				Succeeds(t, err)
			}
			(<-answer).Is(t, end.outcome)
			a.Settles(-end.moved)
		})
	}
}

func TestPivotsNoAfterTriesThatWereTurnedAwayIsFinal(t *testing.T) {
	_, a, answer := payAt(t, func(_ context.Context, call int64) int {
		return []int{http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusConflict}[min(call-1, 2)]
	})
	compensated(t, answer, protocol.ReasonRefused, "hold:compensated charge:refused")
	a.Settles(0)
}
