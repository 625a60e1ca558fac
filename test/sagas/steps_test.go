package sagas_test

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestStepsRunInOrderAndUseEarlierResults(t *testing.T) {
	w := newWorld(t)
	copied := protocol.Call("b", "move", map[string]any{"account": 1, "amount": protocol.From("hold")})
	for range 2 {
		result := Got(w.Client().Saga(Context(t), "s", w.a.Move(-30).As("hold"), copied.As(""), w.c.Move(1).As("log"))).
			Is(t, protocol.Completed)
		Equal(t, "steps", Steps(result), "hold:completed step-2:completed log:completed")
		balance, err := protocol.Value[int64](result, "step-2")
		Succeeds(t, err)
		Equal(t, "b's balance", balance, 2*Opening-30)
	}
	_, err := w.Client().Saga(Context(t), "s", w.a.Move(-30).As("hold"))
	Fails(t, err, protocol.ErrIDReused)
	w.settles(-30, Opening-30, 1)
}

func TestCompensationGetsTheStepsArgumentsAndResult(t *testing.T) {
	w := newWorld(t)
	type hold struct{ Seats int }
	got := make(chan string, 1)
	seats := testenv.Agent(w.Env, "seats", memory.New(memory.NewStore()))
	agent.Handle(seats, "hold", func(context.Context, *memory.Tx, hold) (string, error) { return "ticket-7", nil }).
		Compensate(func(_ context.Context, _ *memory.Tx, in hold, ticket string) error {
			got <- fmt.Sprint(in.Seats, " ", ticket)
			return nil
		})
	// The coordinator never learns the result, so it has to come from the marker.
	crashed := w.Participant("seats").CrashAt(testenv.AfterCommit)
	answer := w.run(protocol.Call("seats", "hold", hold{2}).As("hold"))
	Reaches(t, crashed)
	_, err := w.Client().Cancel(Context(t), "s")
	Succeeds(t, err)
	w.Participant("seats").Restart()
	compensated(t, answer, protocol.ReasonCancelled, "hold:compensated")
	Equal(t, "what the compensation got", <-got, "2 ticket-7")
}

func TestFailuresAndPanicsAreRetriedUntilThePolicyIsExhausted(t *testing.T) {
	w := newWorld(t)
	w.a.On("move", func(context.Context, Move) error {
		if w.a.Runs("move") == 1 {
			panic("out of range")
		}
		return nil
	})
	w.b.On("move", failing)
	result := compensated(t, w.run(quickly(w.a.Move(-30).As("first"), 2), quickly(w.b.Move(30).As("second"), 3)),
		protocol.ReasonExhausted, "first:compensated second:compensated")
	Fails(t, result.Err(), protocol.ErrCompensated, "3 tries failed", errOutage.Error())
	Equal(t, "compensations that did something", [2]int64{w.a.Change(Cancelled), w.b.Change(Cancelled)}, [2]int64{1, 0})
	w.settles(0, 0, 0)
}

func TestCompensationThatKeepsFailingIsStuckUntilItSucceedsOrIsMarkedDone(t *testing.T) {
	t.Parallel()
	for name, byHand := range map[string]bool{"succeeds": false, "is marked done": true} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			ctx, tap, operator := Context(t), NewTap(t, w.Env), w.Client().Operator("ops")
			// Not even a refusal gives a compensation up.
			w.b.On("compensate", func(context.Context, Move) error { return agent.Refuse("no") })
			answer := w.run(w.a.Move(-30).As("first"), quickly(w.b.Move(30).As("second"), 1), w.c.Move(-5000).As("third"))
			untilStep(t, w.Env, 1, "is stuck", func(s protocol.StepResult) bool { return s.Stuck && s.Failures > 2*protocol.DefaultTries })
			page, err := w.Client().List(ctx, protocol.Filter{Attention: true})
			Succeeds(t, err)
			Equal(t, "stuck sagas listed", len(page.Results) == 1 && page.Results[0].Stuck, true)
			Equal(t, "notices", tap.Notices(protocol.NoticeStuck), 1)
			_, err = w.Client().Cancel(ctx, "s")
			Succeeds(t, err)
			_, err = operator.MarkCompensated(ctx, "s", "first")
			Fails(t, err, protocol.ErrWrongState, "only a compensation that is stuck")

			left := int64(0)
			if byHand {
				left = 30
				_, err = operator.MarkCompensated(ctx, "s", "second")
				Succeeds(t, err)
			} else {
				w.b.On("compensate", nil)
			}
			result := compensated(t, answer, protocol.ReasonRefused, "first:compensated second:compensated third:refused")
			Equal(t, "done by", result.Steps[1].DoneBy == "ops", byHand)
			Equal(t, "stuck", result.Stuck, false)
			w.settles(0, left, 0)
		})
	}
}

func TestAfterThePivotStepsAreRetriedUntilTheySucceedAndCancelIsRefused(t *testing.T) {
	w := newWorld(t)
	ctx := Context(t)
	answer := run(t, w.Env, protocol.Options{Timeout: protocol.Duration(time.Hour)},
		w.a.Move(-30).As("hold"), pivot(w.b.Call("final", 30).As("pay")), quickly(w.c.Call("final", -1500).As("ship"), 1))
	untilStep(t, w.Env, 2, "is stuck", func(s protocol.StepResult) bool { return s.Stuck })
	_, err := w.Client().Cancel(ctx, "s")
	Fails(t, err, protocol.ErrWrongState, "point of no return")
	Got(w.Client().Commit(ctx, "", w.c.Move(1000))).Is(t, protocol.Committed)
	(<-answer).Is(t, protocol.Completed)
	w.settles(-30, 30, -500)
}

func TestPivotsResultIsFoundOutBeforeAnythingIsUndone(t *testing.T) {
	t.Parallel()
	for _, point := range []testenv.Point{testenv.BeforeCommit, testenv.AfterCommit} {
		t.Run(string(point), func(t *testing.T) {
			w := newWorld(t)
			crashed := w.b.Participant().CrashAt(point)
			answer := w.run(w.a.Move(-30).As("hold"), pivot(w.b.Call("final", 30).As("pay")), w.c.Call("final", 1).As("ship"))
			Reaches(t, crashed)
			_, err := w.Client().Cancel(Context(t), "s")
			Succeeds(t, err)
			Until(t, w.Env, "s", "has asked", func(r protocol.Result) bool { return Count(r, protocol.EventResync) > 0 })
			Equal(t, "compensations so far", w.a.Runs("compensate"), 0)
			w.b.On("final", failing)
			w.b.Participant().Restart()
			if point == testenv.AfterCommit {
				(<-answer).Is(t, protocol.Completed)
				w.settles(-30, 30, 1)
				return
			}
			compensated(t, answer, protocol.ReasonCancelled, "hold:compensated pay:skipped ship:skipped")
			w.settles(0, 0, 0)
		})
	}
}

func TestBadSagaIsRefusedBeforeAnyStepRuns(t *testing.T) {
	w := newWorld(t)
	first, second := w.a.Move(1).As("first"), w.b.Move(1).As("second")
	using := func(from string) protocol.Step {
		return protocol.Call("b", "move", map[string]any{"account": protocol.From(from)}).As("second")
	}
	for want, steps := range map[string][]protocol.Step{
		"cycle: first after second after first":   {after(first, "second"), second},
		`unknown step "third"`:                    {first, after(second, "third")},
		`two steps are called "first"`:            {first, first},
		`unknown agent "d"`:                       {first, protocol.Call("d", "move", 1).As("second")},
		`unknown operation "mint"`:                {first, w.b.Call("mint", 1).As("second")},
		`missing argument "account"`:              {first, protocol.Call("b", "move", struct{}{}).As("second")},
		`step "second" has no compensation`:       {first, w.b.Call("final", 1).As("second")},
		`step "early" has no compensation`:        {w.b.Call("final", 1).As("early"), pivot(second)},
		"are both pivots":                         {pivot(first), pivot(second)},
		"neither before nor after the pivot":      {pivot(first), after(second)},
		`the result of the unknown step "zeroth"`: {first, using("zeroth")},
		`"first", which does not come before it`:  {first, after(using("first"))},
		"has both an operation and branches":      {with(first, func(s *protocol.Step) { s.Branches = []protocol.Branch{w.a.Move(1)} })},
		`step "both" has no compensation`:         {{Name: "both", Branches: []protocol.Branch{w.a.Move(1), w.b.Move(1)}}},
		"at most 200 steps":                       slices.Repeat([]protocol.Step{w.a.Move(1).As("")}, protocol.MaxSteps+1),
	} {
		Fails(t, (<-w.run(steps...)).Err, protocol.ErrInvalid, want)
	}
	Equal(t, "steps run", w.a.Runs("move")+w.b.Runs("move")+w.b.Runs("final"), 0)
}

func twoPhase(w world, amount int64) protocol.Step {
	return protocol.Step{
		Name:     "transfer",
		Branches: []protocol.Branch{w.a.Move(-amount), w.b.Move(amount)},
		Undo:     []protocol.Branch{w.a.Move(amount), w.b.Move(-amount)},
	}
}

func TestStepCanBeATwoPhaseTransaction(t *testing.T) {
	w := newWorldWith(t, coordinator.Config{Shards: 3})
	ctx := Context(t)
	copied := protocol.Call("c", "move", map[string]any{"account": 1, "amount": protocol.From("transfer", "b")}).As("copy")
	result := Got(w.Client().Saga(ctx, "", twoPhase(w, 30), copied)).Is(t, protocol.Completed)
	Equal(t, "the step's transaction", w.Finished(result.Steps[0].Transaction).Outcome, protocol.Committed)
	result = Got(w.Client().Saga(ctx, "", twoPhase(w, 1), w.c.Move(-5000).As("no"))).Is(t, protocol.Compensated)
	Equal(t, "steps", Steps(result), "transfer:compensated no:refused")
	result = Got(w.Client().Saga(ctx, "", w.c.Move(1).As("yes"), twoPhase(w, 5000))).Is(t, protocol.Compensated)
	Equal(t, "steps", Steps(result), "yes:compensated transfer:refused")
	w.settles(-30, 30, Opening+30)
}

func TestTwoPhaseStepTakesEffectOnceAcrossACrash(t *testing.T) {
	t.Parallel()
	for _, point := range []testenv.Point{
		testenv.VoteReceived, testenv.BeforeDecision, testenv.AfterDecision, testenv.AckReceived, testenv.BeforeFinish,
	} {
		t.Run(string(point), func(t *testing.T) {
			w := newWorld(t)
			crashed := w.Coordinator().CrashAt(point)
			answer := w.run(twoPhase(w, 30), w.c.Move(1).As("log"))
			Reaches(t, crashed)
			w.Coordinator().Restart()
			(<-answer).Is(t, protocol.Completed)
			w.settles(-30, 30, 1)
		})
	}
}

// later makes b's move answer later, and gives its tokens.
func later(w world) <-chan string {
	tokens := make(chan string, 10)
	w.b.On("move", func(ctx context.Context, _ Move) error {
		token, err := agent.AnswerLater(ctx)
		tokens <- token
		return err
	})
	return tokens
}

func awaitsAnswer(s protocol.StepResult) bool { return s.State == protocol.StateAwaitingAnswer }

func TestStepAnswersLaterByItsTokenAcrossARestart(t *testing.T) {
	w := newWorldWith(t, coordinator.Config{Shards: 2})
	ctx, tokens := Context(t), later(w)
	copied := protocol.Call("c", "move", map[string]any{"account": 1, "amount": protocol.From("approve", "amount")}).As("pay")
	answer := w.run(w.b.Move(1).As("approve"), copied)
	token := Reaches(t, tokens)
	untilStep(t, w.Env, 0, "awaits its answer", awaitsAnswer)
	w.Coordinator().Crash()
	w.Coordinator().Restart()
	_, err := w.Client().Complete(ctx, token, json.RawMessage(`{"amount": 7}`))
	Succeeds(t, err)
	(<-answer).Is(t, protocol.Completed)
	_, err = w.Client().Complete(ctx, token, json.RawMessage(`{"amount": 8}`))
	Succeeds(t, err)
	_, err = w.Client().Complete(ctx, "nonsense", nil)
	Fails(t, err, protocol.ErrInvalid, "not the token of a step")
	w.settles(0, 1, 7)
}

func TestAnswerMayComeBeforeTheStepHasReported(t *testing.T) {
	w := newWorld(t)
	w.b.On("move", func(ctx context.Context, _ Move) error {
		token, err := agent.AnswerLater(ctx)
		if err == nil {
			_, err = w.Client().Complete(ctx, token, json.RawMessage(`"early"`))
		}
		return err
	})
	Equal(t, "result", string((<-w.run(w.b.Move(1).As("approve"))).Is(t, protocol.Completed).Steps[0].Result), `"early"`)
}

func TestLaterRefusalCompensatesTheStepToo(t *testing.T) {
	w := newWorld(t)
	tokens := later(w)
	answer := w.run(w.a.Move(-30).As("hold"), w.b.Move(1).As("approve"))
	_, err := w.Client().Refuse(Context(t), Reaches(t, tokens), "declined")
	Succeeds(t, err)
	Equal(t, "message", compensated(t, answer, protocol.ReasonRefused, "hold:compensated approve:compensated").Reason.Message, "declined")
	w.settles(0, 0, 0)
}

func TestOutsideCallGetsOneIdempotencyKeyInEachTryAndFollowUp(t *testing.T) {
	w := newWorld(t)
	var mu sync.Mutex
	var calls []string
	keys := map[string]bool{}
	record := func(ctx context.Context, what string) (count int) {
		mu.Lock()
		defer mu.Unlock()
		calls, keys[agent.IdempotencyKey(ctx)] = append(calls, what+" "+agent.TransactionID(ctx)), true
		return len(calls)
	}
	follow := func(what string) agent.FollowUp[external.NoTx, int, string] {
		return func(ctx context.Context, _ external.NoTx, _ int, out string) error {
			record(ctx, what+" "+out)
			return nil
		}
	}
	charge := func(ctx context.Context, _ external.NoTx, _ int) (string, error) {
		if record(ctx, "call") == 1 {
			return "", errOutage
		}
		return "ch_1", nil
	}
	card := testenv.Agent(w.Env, "card", external.New(0))
	agent.Handle(card, "charge", charge).Compensate(follow("refund"))
	agent.Handle(card, "authorize", charge).Reserve(follow("capture"), follow("void"))

	compensated(t, w.run(quickly(protocol.Call("card", "charge", 9).As("charge"), 3), w.c.Move(-5000).As("no")),
		protocol.ReasonRefused, "charge:compensated no:refused")
	Got(w.Client().Commit(Context(t), "t", protocol.Call("card", "authorize", 9), w.c.Move(1))).Is(t, protocol.Committed)
	Got(w.Client().Commit(Context(t), "u", protocol.Call("card", "authorize", 9), w.c.Move(-5000))).Is(t, protocol.RolledBack)
	_, err := w.Client().Commit(Context(t), "v", protocol.Call("card", "charge", 9))
	Fails(t, err, protocol.ErrInvalid, "cannot be rolled back")
	mu.Lock()
	defer mu.Unlock()
	Equal(t, "calls", strings.Join(calls, ", "), "call s, call s, refund ch_1 s, call t, capture ch_1 t, call u, void ch_1 u")
	Equal(t, "keys", len(keys), 3)
}

func TestSpanTreeOfASagaWithARetryARestartAndACompensation(t *testing.T) {
	w := newWorldWith(t, coordinator.Config{LinkTimeout: time.Minute})
	w.b.On("move", failing)
	slowly := with(w.b.Move(30).As("give"), func(s *protocol.Step) { s.Retry.Initial = protocol.Duration(time.Hour) })
	answer := w.run(w.a.Move(-30).As("hold"), slowly, w.c.Move(-5000).As("no"))
	untilStep(t, w.Env, 1, "has failed", func(s protocol.StepResult) bool { return s.Failures == 1 })
	w.Coordinator().Crash()
	w.b.On("move", nil)
	w.Coordinator().Restart()
	_, err := w.Client().Operator("ops").Retry(Context(t), "s")
	Succeeds(t, err)
	(<-answer).Is(t, protocol.Compensated)
	WantSpans(t, w.Env, "s", `
syncpoint.saga
  syncpoint.step [hold]
    process step [a]
  syncpoint.step [give]
    process step [b]
  syncpoint.step [give]
    process step [b]
  syncpoint.step [no]
    process step [c]
  syncpoint.compensate [give]
    process compensate [b]
  syncpoint.compensate [hold]
    process compensate [a]
`)
}

func TestRetryAfterPutsTheNextTryOffForAsLongAsItsMessageSays(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	a := New(t, env, "a")
	a.On("move", func(_ context.Context, in Move) error {
		return agent.RetryAfter(time.Duration(in.Amount)*time.Minute, errOutage)
	})
	for _, asked := range []time.Duration{30 * time.Minute, 72 * time.Hour, 2 * protocol.MaxTimeout} {
		id, err := env.Client().Start(Context(t), protocol.Transaction{Steps: []protocol.Step{a.Move(int64(asked.Minutes())).As("")}})
		Succeeds(t, err)
		step := Until(t, env, id, "has failed", func(r protocol.Result) bool { return r.Steps[0].Failures > 0 }).Steps[0]
		want := min(asked, protocol.MaxTimeout)
		Equal(t, "time until the next try", time.Until(step.NextTry).Round(10*time.Minute), want)
		Equal(t, "message", step.Error, errOutage.Error()+" (retry after "+want.String()+")")
	}
}

func TestALongRetryAfterHoldsNoTransactionPastItsTimeout(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	a, b := New(t, env, "a"), New(t, env, "b")
	a.On("move", func(context.Context, Move) error { return agent.RetryAfter(72*time.Hour, errOutage) })
	(<-Submit(t, env, "t", protocol.Options{Timeout: protocol.Duration(time.Second)}, a.Move(1), b.Move(1))).Is(t, protocol.RolledBack)
	env.Finished("t")
	b.Settles(0)
}
