package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// shop adds an agent for sagas. Its operation add refuses a negative amount, and ask answers later.
type shop struct {
	banks
	// down makes add fail, and cannotUndo its compensation.
	down, cannotUndo atomic.Bool
	tokens           chan string
}

func newShop(t *testing.T) *shop {
	s := &shop{banks: newBanks(t, coordinator.Config{}), tokens: make(chan string, 16)}
	a := testenv.Agent(s.Env, "shop", memory.New(s.store))
	agent.Handle(a, "add", func(ctx context.Context, tx *memory.Tx, amount int64) (int64, error) {
		switch {
		case s.down.Load():
			return 0, errors.New("the till is down")
		case amount < 0:
			return 0, agent.Refuse("not for sale")
		}
		return tx.Add(ctx, "till", amount)
	}).Compensate(func(ctx context.Context, tx *memory.Tx, amount, _ int64) error {
		if s.cannotUndo.Load() {
			return errors.New("the till is jammed")
		}
		_, err := tx.Add(ctx, "till", -amount)
		return err
	})
	agent.Handle(a, "ask", func(ctx context.Context, _ *memory.Tx, _ struct{}) (int, error) {
		token, err := agent.AnswerLater(ctx)
		s.tokens <- token
		return 7, err
	})
	return s
}

func (s *shop) till(want int64) {
	s.t.Helper()
	banktest.Equal(s.t, "the till", s.store.Get("till"), want)
}

// saga gives a row whose steps add the amounts.
func saga(id string, amounts ...int) string {
	var steps []string
	for _, amount := range amounts {
		steps = append(steps, fmt.Sprintf(`{"agent":"shop","op":"add","args":%d,"retry":{"initial":"1ms","max":"5ms"}}`, amount))
	}
	return fmt.Sprintf(`{"id":%q,"steps":[%s]}`+"\n", id, strings.Join(steps, ","))
}

// awaitingAnswer submits a saga that adds 1, asks, and adds the answer.
func (s *shop) awaitingAnswer(id string) (submit *invocation, token string) {
	submit = s.coord("id: "+id+`
steps:
  - {name: first, agent: shop, op: add, args: 1}
  - {name: ask, agent: shop, op: ask, no_compensation: true}
  - {name: last, agent: shop, op: add, args: {$from: ask}}
`, "submit", "-")
	for token = banktest.Reaches(s.t, s.tokens); ; token = banktest.Reaches(s.t, s.tokens) {
		// The operation of an earlier saga may have run twice.
		result := banktest.Until(s.t, s.Env, id, "awaits its answer", func(r protocol.Result) bool {
			return r.Steps[1].State == protocol.StateAwaitingAnswer
		})
		if strings.Contains(token, result.Attempt) {
			return submit, token
		}
	}
}

func TestSagasAreSubmittedShownAndListedWithTheirSteps(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.coord(saga("good", 1, 10), "submit", "-").exits(0, "good  completed")
	s.coord(saga("bad", 100, -1, 1000), "submit", "-").exits(1, "bad  compensated  refused in step step-2 at shop: not for sale")
	s.till(11)
	s.coord("", "show", "good").exits(0, "STEP", "step-2  shop   add  step-1  completed", "returned 11")
	s.coord("", "show", "bad").exits(1, "skipped", "compensate: refused", "step-1 at shop")
	s.coord("", "list").exits(0, "  shop  ")
	s.coord("", "list", "--outcome", "compensated", "--agent", "shop", "--json").exits(0).printed("bad:compensated")
	s.coord(`{"steps":[{"agent":"a","op":"add","args":{"key":"k","amount":1}}]}`, "submit", "-").exits(2, "has no compensation")
}

func TestCancelCompensatesASagaThatIsUnderWay(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	submit, token := s.awaitingAnswer("s")
	s.coord("", "list", "--unfinished").exits(0, "ask is awaiting answer")
	s.coord("", "cancel", "s", "--by", "ann").exits(0, "cancelled by ann")
	submit.exits(1, "s  compensated  cancelled")
	s.till(0)
	s.coord("", "cancel", "s").exits(0, "s  compensated")
	s.coord("", "complete", token).exits(2, "no longer waits")
}

func TestCompleteAnswersAStepOnceWithAResultOrARefusal(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	submit, token := s.awaitingAnswer("given")
	s.coord("", "complete", token, "--result", "100").exits(0)
	submit.exits(0)
	s.coord("", "complete", token, "--refuse", "too late").exits(0, "given  completed")
	s.coord("", "show", "given").exits(0, "answered by its token; returned 100")
	s.till(101)

	submit, token = s.awaitingAnswer("kept")
	s.coord("", "complete", token).exits(0)
	submit.exits(0)
	s.till(109)

	submit, token = s.awaitingAnswer("refused")
	s.coord("", "complete", token, "--refuse", "over budget").exits(0, "over budget")
	submit.exits(1, "compensated", "over budget")
	s.till(109)
}

func TestRetrySkipsTheDelay(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.down.Store(true)
	submit := s.coord(`{"id":"s","steps":[{"name":"pay","agent":"shop","op":"add","args":1,"retry":{"initial":"10h"}}]}`, "submit", "-")
	banktest.Until(t, s.Env, "s", "has failed", func(r protocol.Result) bool { return r.Steps[0].Failures > 0 })
	s.coord("", "show", "s").exits(0, "pay is running (try 1 failed: ", "next try at ", "failure: ", "the till is down")
	s.down.Store(false)
	s.coord("", "retry", "s", "--by", "ann").exits(0)
	submit.exits(0, "s  completed")
	s.coord("", "show", "s").exits(0, "ann asked for a retry")
}

func TestAStuckCompensationIsMarkedAsDoneOnlyWithConsent(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.cannotUndo.Store(true)
	submit := s.coord(saga("s", 1, -1), "submit", "-")
	banktest.Until(t, s.Env, "s", "is stuck", func(r protocol.Result) bool { return r.Stuck })
	s.coord("", "list", "--attention").exits(0, "step-1 is compensating, and stuck", "the till is jammed")
	s.coord("y\n", "retry", "s", "--done", "step-1").exits(2, "stuck: ", "tried no more", "add --yes")
	s.coord("", "retry", "s", "--done", "step-2", "--yes").exits(2, "only a compensation that is stuck")
	s.coord("", "retry", "s", "--refused", "step-1", "--yes").exits(2, "is still being tried")
	s.coord("", "list", "--attention", "--json").exits(0).printed("s:pending")
	s.coord("", "retry", "s", "--done", "step-1", "--yes", "--by", "ann").exits(0)
	submit.exits(1, "s  compensated")
	s.coord("", "retry", "s", "--done", "step-1").exits(0, "ann has marked it as done already")
	s.coord("", "retry", "s", "--refused", "step-1").exits(2, "as done already, and that stands")
	s.coord("", "show", "s").exits(1, "marked as done by ann")
	s.till(1)
}

func TestASagaVerbThatCannotApplySaysWhy(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.coord(saga("s", 1)+row("p", 1), "submit", "-").exits(0)
	const token = "0_0199c82c-c000-7001-8f3a-5d1e7c9b2a64_s0"
	for args, want := range map[string]string{
		"cancel": "one argument", "cancel s": "nothing to cancel", "cancel p": "not a saga", "cancel nothing": "nothing",
		"retry p": "not a saga", "retry s --done=": "name of a step", "retry s --done pay": `no step "pay"`,
		"complete s": "not the token", "complete " + token: "no saga has this token",
		"complete " + token + " --result yes": "not JSON", "complete " + token + " --result=": "not JSON",
		"complete " + token + " --result 1 --refuse no": "none of the others",
	} {
		s.coord("", strings.Fields(args)...).exits(2, want)
	}
}

func TestABatchOfSagasRunsEachRowOnce(t *testing.T) {
	t.Parallel()
	for _, parallel := range []string{"1", "8"} {
		s := newShop(t)
		text := saga("", 1, 10) + nameless(1) + saga("", 100, -1)
		s.job(text, "--parallel", parallel).exits(1, "2 succeeded, 1 did not")
		s.job(text, "--json").exits(0, "has nothing to do").printed("")
		s.job(text+saga("", 1000)).exits(0, "resumes at row 4")
		s.job(saga("", 2, 10)+nameless(1)+saga("", 100, -1)+saga("", 1000)).exits(2, "has changed")
		s.till(1011)
	}
}

func TestABatchThatIsInterruptedInASagaResumesWithThatSaga(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	text := `{"steps":[{"agent":"shop","op":"add","args":1},{"agent":"shop","op":"ask","no_compensation":true}]}` + "\n" + saga("", 10)
	first := s.job(text)
	token := banktest.Reaches(t, s.tokens)
	first.interrupt()
	first.exits(3, "the same command resumes it")
	second := s.job(text)
	s.coord("", "complete", token).exits(0)
	second.exits(0, "has finished")
	s.job(text).exits(0, "has nothing to do")
	s.till(11)
}

func TestBenchMeasuresSagas(t *testing.T) {
	start(t, nil, "bench", "--mode", "saga", "--clients", "2", "--duration", "1s", "--warmup", "0s", "--json").
		exits(0, `"mode":"saga"`, `"tx_per_s"`)
}

func TestFileWithConditionsSleepsAndASignalIsSteeredFromTheCommandLine(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	submit := s.coord(`id: s
steps:
  - {name: never, agent: shop, op: add, args: 100, when: null}
  - {name: check, agent: shop, op: add, args: 1}
  - {name: approval, signal: approval, timeout: 72h, when: {$from: check}}
  - {name: cool-off, sleep: 10m}
  - {name: charge, agent: shop, op: add, args: {$from: approval.cents}, pivot: true}
`, "submit", "-")
	banktest.Until(t, s.Env, "s", "it waits", func(r protocol.Result) bool { return r.Steps[2].State == protocol.StateAwaitingSignal })
	s.coord("", "show", "s").exits(0, "approval is awaiting signal", "(signal)", "until 2")
	s.coord("", "signal", "s", "approval", "--value", "{cents: 9}").exits(2, "--value", "not JSON")
	s.coord("", "signal", "other", "approval").exits(2, "not found")
	s.coord("", "signal", "s", "approval", "--value", `{"cents": 9}`).exits(0, "cool-off is sleeping")
	s.coord("", "retry", "s", "--result", "1").exits(2, "goes with --done")
	s.Advance(10 * time.Minute)
	submit.exits(0, "completed")
	s.coord("", "signal", "s", "approval").exits(2, "finished as completed")
	s.till(10)
}

func TestTroubleIsFoundSeenAndMendedFromTheCommandLine(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.cannotUndo.Store(true)
	rows := saga("order-1", 7, -1) + saga("order-2", 8, -1) + "{id: waits, labels: {customer: 007}, steps: [{signal: go}]}\n"
	for row := range strings.Lines(rows) {
		s.coord(row, "submit", "-", "--enqueue").exits(0)
	}
	for _, id := range []string{"order-1", "order-2"} {
		banktest.Until(t, s.Env, id, "it is stuck", func(r protocol.Result) bool { return r.Stuck })
	}
	s.coord("", "trouble").exits(0, "2 sagas fail to undo add at shop: the till is jammed", "--trouble ")
	s.coord("", "show", "order-1").exits(0, "ARGUMENTS", "add at shop  7")
	s.coord("", "list", "--stuck", "--id-prefix", "order-2", "--since", "1d", "--json").exits(0).printed("order-2:pending")
	s.coord("", "list", "--label", "customer=007", "--json").exits(0).printed("waits:pending")
	s.coord("", "list", "--until", "2020-01-01").exits(0, "no transactions match")
	s.coord("", "list", "--since", "yesterday").exits(2, "--since", "a duration ago")
	s.coord("", "list", "--label", "customer").exits(2, "KEY=VALUE")

	s.coord("", "cancel", "--id-prefix", "", "--unfinished", "--yes").exits(2, "--id-prefix is empty")
	s.coord("", "retry", "order-1", "--stuck").exits(2, "either one transaction, or filters")
	s.coord("", "terminate", "--agent", "shop").exits(2, "2 match", "add --yes")
	s.coord("", "retry", "--unfinished", "--yes").exits(2, `"waits"`, "2 of 3 done, 1 failed")
	s.cannotUndo.Store(false)
	s.coord("", "cancel", "--label", "customer=007", "--yes").exits(0, "1 of 1 done")
	for _, id := range []string{"order-1", "order-2", "waits"} {
		banktest.Equal(t, id, s.Finished(id).Outcome, protocol.Compensated)
	}
	s.coord("", "trouble").exits(0, "nothing needs attention")
}

func TestHelpOfSubmitSaysThatOtherRowsRunBesideOneWithAnUnknownAgent(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.coord("", "submit", fileWith(t, saga("good", 1)+`{"branches":[{"agent":"nobody","op":"add"}]}`)).exits(2, "good  completed", "line 2")
	start(t, nil, "submit", "--help").exits(0, "the other rows still run")
}

func TestSignalThatAFunctionHasNotAskedForIsKeptWithAWarning(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	host := testenv.Agent(s.Env, "host", external.New(0))
	agent.Host(host, flow.Define[int, int]("host", "wait"), func(f *flow.Run, _ int) (int, error) {
		return flow.Signal[int]("approval").Wait(f, 0)
	})
	submit := s.coord("{id: s, function: {agent: host, op: wait, args: 1}}", "submit", "-")
	banktest.Until(t, s.Env, "s", "it waits", func(r protocol.Result) bool { return len(r.Steps) == 2 })
	s.coord("", "signal", "s", "approved").exits(0, `has not asked for a signal "approved"`)
	s.coord("", "signal", "s", "approval", "--value", "1").exits(0)
	submit.exits(0, "completed")
}
