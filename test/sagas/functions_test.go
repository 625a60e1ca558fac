package sagas_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/flow"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

var (
	move    = protocol.Op[Move, int64]("bank", "move")
	final   = protocol.Op[Move, int64]("bank", "final")
	process = flow.Define[int64, int64]("host", "process")
	part    = flow.Define[int64, int64]("host", "part")
)

const (
	proceed flow.Signal[int64] = "proceed"
	// tooMuch is an overdraft, which the bank refuses.
	tooMuch = -1_000_000
)

type body = func(f *flow.Run, in int64) (int64, error)

func host(env *testenv.Env, code body) *agent.Agent[external.NoTx] {
	a := testenv.Agent(env, "host", external.New(0))
	agent.Host(a, process, code)
	return a
}

func on1(amount int64) Move { return Move{Account: 1, Amount: amount} }

func pay(f *flow.Run, name string, amount int64, options ...flow.Option) (int64, error) {
	return flow.Step(f, name, move, on1(amount), options...)
}

func runProcess(t *testing.T, env *testenv.Env, in int64) Answer {
	return Got(env.Client().Submit(Context(t), process.Transaction("s", in)))
}

func stuckWith(t *testing.T, env *testenv.Env, texts ...string) {
	t.Helper()
	env.Advance(time.Minute)
	result := Until(t, env, "s", "the saga is stuck", func(r protocol.Result) bool { return r.Stuck })
	for _, text := range texts {
		if !strings.Contains(result.Steps[0].Error, text) {
			t.Fatalf("the function is stuck with %q, which lacks %q", result.Steps[0].Error, text)
		}
	}
}

func TestFunctionRunsEachKindOfStepOnRealDatabases(t *testing.T) {
	w := newWorldOnDatabases(t)
	js, err := natsjs.New(w.Conn())
	Succeeds(t, err)
	stream, err := js.CreateStream(Context(t), natsjs.StreamConfig{Name: "DONE", Subjects: []string{"done"}})
	Succeeds(t, err)
	a, b, c := protocol.Op[Move, int64]("a", "move"), protocol.Op[Move, int64]("b", "move"), protocol.Op[Move, int64]("c", "move")
	host(w.Env, func(f *flow.Run, last int64) (int64, error) {
		both := []flow.Future[int64]{flow.Start(f, "a", a, on1(1)), flow.Start(f, "c", c, on1(2))}
		for _, started := range both {
			if _, err := started.Wait(); err != nil {
				return 0, err
			}
		}
		result, err := flow.Commit(f, "swap",
			[]protocol.Branch{a.Call(on1(10)), b.Call(on1(-10))}, []protocol.Branch{a.Call(on1(-10)), b.Call(on1(10))})
		if err != nil {
			return 0, err
		}
		flow.Publish(f, protocol.Message{Subject: "done"})
		if _, err := flow.Step(f, "pivot", c, on1(last), flow.Pivot); err != nil {
			return 0, err
		}
		return b.Result(result)
	})

	result := runProcess(t, w.Env, tooMuch).Is(t, protocol.Compensated)
	Equal(t, "steps", Steps(result), "$function:compensated a:compensated c:compensated swap:compensated pivot:refused")
	Equal(t, "the step of the reason", result.Reason.Step, "pivot")
	w.settles(0, 0, 0)

	for range 2 {
		balance, err := process.Run(Context(t), w.Client(), "again", 100)
		Succeeds(t, err)
		Equal(t, "result", balance, Opening-10)
	}
	w.settles(11, -10, 102)
	info, err := stream.Info(Context(t))
	Succeeds(t, err)
	Equal(t, "messages", info.State.Msgs, 1)
}

func TestStartedStepsRunAtOnce(t *testing.T) {
	env, bank := inMemory(t)
	other := New(t, env, "other")
	reached, release := bank.Hold("move")
	other.On("move", func(context.Context, Move) error { <-reached; release(); return nil })
	host(env, func(f *flow.Run, _ int64) (int64, error) {
		first := flow.Start(f, "held", move, on1(1))
		flow.Start(f, "releasing", protocol.Op[Move, int64]("other", "move"), on1(2))
		return first.Wait()
	})
	runProcess(t, env, 0).Is(t, protocol.Completed)
	other.Settles(2)
}

func TestFunctionGoesOnAfterARefusalOrATimeoutThatItHandles(t *testing.T) {
	env, bank := inMemory(t)
	host(env, func(f *flow.Run, _ int64) (int64, error) {
		began := flow.Now(f, "began")
		if _, err := pay(f, "large", tooMuch); !errors.Is(err, flow.ErrRefused) {
			return 0, fmt.Errorf("no refusal: %w", err)
		}
		if _, err := proceed.Wait(f, 3*day); !errors.Is(err, flow.ErrTimeout) {
			return 0, fmt.Errorf("no timeout: %w", err)
		}
		if _, err := flow.Signal[int64]("number").Wait(f, 0); !errors.Is(err, flow.ErrBadSignal) {
			return 0, fmt.Errorf("no bad signal: %w", err)
		}
		return pay(f, "days", int64(flow.Now(f, "ended").Sub(began)/day))
	})
	begin(t, env, process.Transaction("", 0))
	Succeeds(t, signal(t, env, "number", `"seven"`))
	env.Advance(3 * day)
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(3)
}

func TestCancelAndTheDeadlineCompensateWithoutTheHost(t *testing.T) {
	for _, code := range []protocol.ReasonCode{protocol.ReasonCancelled, protocol.ReasonDeadline} {
		t.Run(string(code), func(t *testing.T) {
			env, bank := inMemory(t)
			host(env, func(f *flow.Run, _ int64) (int64, error) {
				_, _ = pay(f, "pay", 5)
				return proceed.Wait(f, 0)
			})
			tx := process.Transaction("", 0)
			tx.Timeout = protocol.Duration(day)
			begin(t, env, tx)
			Equal(t, "steps", stepsNow(t, env), "$function:running pay:completed proceed:awaiting_signal")
			env.Participant("host").Crash()
			if code == protocol.ReasonDeadline {
				env.Advance(day)
			} else {
				_, err := env.Client().Cancel(Context(t), "s")
				Succeeds(t, err)
			}
			Equal(t, "reason", env.Finished("s").Reason.Code, code)
			bank.Settles(0)
		})
	}
}

func TestMistakesInAFunctionCompensateItAndNameTheCause(t *testing.T) {
	for want, mistake := range map[string]func(*flow.Run){
		`two steps are called "first"`: func(f *flow.Run) { _, _ = pay(f, "first", 1) },
		"cannot be written as JSON": func(f *flow.Run) {
			_, _ = flow.Step(f, "nan", protocol.Op[float64, int64]("bank", "move"), math.NaN())
		},
		`value of step "channel"`: func(f *flow.Run) { flow.Record(f, "channel", func() chan int { return nil }) },
		"is not empty":            func(f *flow.Run) { _, _ = pay(f, "", 1) },
		"compensation":            func(f *flow.Run) { _, _ = flow.Step(f, "final", final, on1(1)) },
		"insufficient":            func(f *flow.Run) { flow.Start(f, "never looked at", move, on1(tooMuch)) },
		"at most 2000 steps": func(f *flow.Run) {
			for i := 0; ; i++ {
				flow.Record(f, fmt.Sprint(i), func() int { return i })
			}
		},
		"pass the limit": func(f *flow.Run) {
			for i := 0; ; i++ {
				flow.Record(f, fmt.Sprint(i), func() string { return strings.Repeat("x", 20_000) })
			}
		},
	} {
		t.Run(want, func(t *testing.T) {
			env, bank := inMemory(t)
			host(env, func(f *flow.Run, _ int64) (int64, error) {
				_, _ = pay(f, "first", 5)
				mistake(f)
				return 0, nil
			})
			Fails(t, runProcess(t, env, 0).Err, protocol.ErrCompensated, want)
			bank.Settles(0)
		})
	}
}

func TestPanicStopsOnlyItsSagaUntilTheCodeIsMended(t *testing.T) {
	env, bank := inMemory(t)
	var mended atomic.Bool
	host(env, func(f *flow.Run, in int64) (int64, error) {
		balance, err := pay(f, "pay", in)
		if in == 13 && !mended.Load() {
			panic("bad luck")
		}
		return balance, err
	})
	begin(t, env, process.Transaction("", 13))
	stuckWith(t, env, "panicked: bad luck")
	_, err := process.Run(Context(t), env.Client(), "other", 1)
	Succeeds(t, err)
	mended.Store(true)
	env.Advance(time.Minute)
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(14)
}

func TestErrorAfterThePivotIsStuckAndCompensatesNothing(t *testing.T) {
	env, bank := inMemory(t)
	host(env, func(f *flow.Run, _ int64) (int64, error) {
		_, _ = pay(f, "before", 1)
		_, _ = pay(f, "pivot", 2, flow.Pivot)
		return 0, errors.New("second thoughts")
	})
	begin(t, env, process.Transaction("", 0))
	stuckWith(t, env, "after its pivot", "second thoughts")
	bank.Settles(3)
}

func TestStepOfAFunctionIsMarkedAsDoneOnlyWithAResultWhichCanBeCorrected(t *testing.T) {
	env, bank := inMemory(t)
	bank.On("move", failing)
	host(env, func(f *flow.Run, _ int64) (int64, error) { return pay(f, "pivot", 2, flow.Pivot) })
	begin(t, env, process.Transaction("", 0))
	Until(t, env, "s", "the pivot fails", func(r protocol.Result) bool { return len(r.Steps) > 1 && r.Steps[1].Failures > 0 })
	operator := env.Client().Operator("ops")
	_, err := operator.MarkDone(Context(t), "s", "pivot")
	Fails(t, err, protocol.ErrWrongState, "goes on with its result")
	_, err = operator.MarkDoneWith(Context(t), "s", "pivot", json.RawMessage(`"by hand"`))
	Succeeds(t, err)
	Until(t, env, "s", "the function cannot read that", func(r protocol.Result) bool { return r.Steps[0].Failures > 0 })
	_, err = operator.MarkDoneWith(Context(t), "s", "pivot", json.RawMessage("42"))
	Succeeds(t, err)
	result, err := process.Result(env.Finished("s"))
	Succeeds(t, err)
	Equal(t, "result", result, 42)
}

func TestFunctionStartsFromAMessageAndCannotBeCalled(t *testing.T) {
	env, bank := inMemory(t)
	host(env, func(f *flow.Run, in int64) (int64, error) { return pay(f, "pay", in) })
	_, err := env.Client().Commit(Context(t), "call", protocol.Call("host", "process", 1))
	Fails(t, err, protocol.ErrInvalid, "function")
	_, err = flow.Define[Move, int64]("bank", "move").Run(Context(t), env.Client(), "operation", on1(1))
	Fails(t, err, protocol.ErrInvalid, "function")
	_, err = flow.Define[string, int64]("host", "process").Run(Context(t), env.Client(), "text", "five")
	Fails(t, err, protocol.ErrCompensated, "arguments")

	_, err = env.Conn().Request("syncpoint.submit", []byte(`{"id":"s","function":{"agent":"host","op":"process","args":5}}`), time.Minute)
	Succeeds(t, err)
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(5)
}

// It is not parallel, as it reads the goroutines of the process.
func TestFunctionsThatWaitHoldNoGoroutine(t *testing.T) {
	env := testenv.New(t)
	host(env, func(f *flow.Run, _ int64) (int64, error) {
		flow.Sleep(f, "nap", time.Millisecond)
		return proceed.Wait(f, 0)
	})
	for i := range 200 {
		_, err := env.Client().Start(Context(t), process.Transaction(fmt.Sprint(i), 0))
		Succeeds(t, err)
	}
	env.Advance(time.Second)
	stacks := make([]byte, 16<<20)
	env.Eventually("no function has a goroutine", func() bool {
		return !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "participant/function.start")
	})
	Succeeds(t, proceed.Send(Context(t), env.Client(), "199", 7))
	result, err := process.Result(env.Finished("199"))
	Succeeds(t, err)
	Equal(t, "result", result, 7)
}

func TestChildSagasAreCompensatedAloneOrWithTheirParent(t *testing.T) {
	for last, want := range map[int64]int64{100: 103, tooMuch: 0} {
		t.Run(fmt.Sprint(last), func(t *testing.T) {
			env, bank := inMemory(t)
			a := host(env, func(f *flow.Run, last int64) (int64, error) {
				if _, err := flow.Child(f, "fails", part, tooMuch); !errors.Is(err, flow.ErrRefused) {
					return 0, fmt.Errorf("no refusal: %w", err)
				}
				if _, err := flow.Child(f, "succeeds", part, 2); err != nil {
					return 0, err
				}
				return pay(f, "last", last)
			})
			agent.Host(a, part, func(f *flow.Run, in int64) (int64, error) {
				_, _ = pay(f, "one", 1)
				return pay(f, "rest", in)
			})
			result := runProcess(t, env, last).Result
			Equal(t, "the outcome of the first child", env.Finished(result.Steps[1].Transaction).Outcome, protocol.Compensated)
			Equal(t, "the outcome of the second child", env.Finished(result.Steps[2].Transaction).Outcome, result.Outcome)
			bank.Settles(want)
		})
	}
}

func TestChildSagasStopAtTheirLimitOfLevels(t *testing.T) {
	env, bank := inMemory(t)
	host(env, func(f *flow.Run, _ int64) (int64, error) {
		_, _ = pay(f, "pay", 1)
		return flow.Child(f, "deeper", process, 0)
	})
	Fails(t, runProcess(t, env, 0).Err, protocol.ErrCompensated)
	bank.Settles(0)
	Equal(t, "levels", bank.Runs("move"), protocol.MaxTreeDepth+1)
}

func TestFunctionIsDoneOnceWhereverSomethingCrashes(t *testing.T) {
	t.Parallel()
	crashes := 0
	testenv.EachCrash(t, func(t *testing.T, env *testenv.Env) {
		crashes++
		bank := New(t, env, "bank")
		a := host(env, func(f *flow.Run, _ int64) (int64, error) { return flow.Child(f, "child", part, 0) })
		var draws atomic.Int64
		agent.Host(a, part, func(f *flow.Run, _ int64) (int64, error) {
			drawn := flow.Record(f, "draw", func() int64 { return draws.Add(1) })
			_, err := pay(f, "pay", drawn)
			return drawn, err
		})
		drawn, err := process.Run(Context(t), env.Client(), "s", 0)
		Succeeds(t, err)
		bank.Settles(drawn)
	})
	if crashes < 10 {
		t.Errorf("the scenario ran only %d times", crashes)
	}
}
