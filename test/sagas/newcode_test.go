package sagas_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/flow"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// thenWait pays 1 and 2 under these names, waits for the signal, and pays 4.
func thenWait(first, second string) body {
	return func(f *flow.Run, _ int64) (int64, error) {
		for i, name := range []string{first, second} {
			if name != "" {
				_, _ = pay(f, name, int64(i+1))
			}
		}
		_, _ = proceed.Wait(f, 0)
		return pay(f, "last", 4)
	}
}

func after8(code body) body {
	return func(f *flow.Run, in int64) (int64, error) {
		_, _ = pay(f, "added", 8)
		return code(f, in)
	}
}

// deployUnder starts a saga on the first code, deploys the second while it waits, and lets it go on.
func deployUnder(t *testing.T, env *testenv.Env, second body) (deploy func(body)) {
	t.Helper()
	var code atomic.Value
	code.Store(thenWait("one", "two"))
	host(env, func(f *flow.Run, in int64) (int64, error) {
		return code.Load().(body)(f, in) //nolint:forcetypeassert // It holds nothing else.
	})
	begin(t, env, process.Transaction("", 0))
	Equal(t, "steps", stepsNow(t, env), "$function:running one:completed two:completed proceed:awaiting_signal")
	code.Store(second)
	Succeeds(t, signal(t, env, "proceed", "1"))
	return func(next body) { code.Store(next) }
}

func TestNewCodeMayAddAndReorderSteps(t *testing.T) {
	env, bank := inMemory(t)
	deployUnder(t, env, after8(func(f *flow.Run, _ int64) (int64, error) {
		_, _ = proceed.Wait(f, day)
		_, _ = pay(f, "two", 2, flow.Timeout(day))
		_, _ = pay(f, "one", 1)
		return pay(f, "last", 4)
	}))
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(15)
}

func TestSinceKeepsOldSagasOnTheirWayAndGivesNewOnesTheNew(t *testing.T) {
	env, bank := inMemory(t)
	deployUnder(t, env, func(f *flow.Run, in int64) (int64, error) {
		if flow.Since(f, "one payment") {
			return pay(f, "all", 100)
		}
		return thenWait("one", "two")(f, in)
	})
	Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
	bank.Settles(7)
	_, err := process.Run(Context(t), env.Client(), "new", 0)
	Succeeds(t, err)
	bank.Settles(107)
}

func TestCodeThatDiffersFromWhatHasRunStopsTheSagaAndRunsNothing(t *testing.T) {
	for name, change := range map[string]struct {
		code body
		says []string
	}{
		"dropped":           {thenWait("one", ""), []string{`no longer comes to step "two"`}},
		"renamed":           {thenWait("one", "second"), []string{`no longer comes to step "two"`, `new step "second"`}},
		"other arguments":   {thenWait("two", "one"), []string{`step "two"`, "args.amount was 2, and is now 1"}},
		"added and renamed": {after8(thenWait("first", "two")), []string{`no longer comes to step "one"`}},
		"other operation": {func(f *flow.Run, _ int64) (int64, error) { return flow.Step(f, "one", final, on1(1)) },
			[]string{"it was move at bank, and is now final at bank"}},
		"other result": {func(f *flow.Run, _ int64) (int64, error) {
			_, err := flow.Step(f, "one", protocol.Op[Move, string]("bank", "move"), on1(1))
			return 0, err
		}, []string{`the result of step "one" cannot be read`}},
	} {
		t.Run(name, func(t *testing.T) {
			env, bank := inMemory(t)
			deploy := deployUnder(t, env, change.code)
			stuckWith(t, env, change.says...)
			bank.Settles(3)
			deploy(thenWait("one", "two"))
			env.Advance(time.Minute)
			Equal(t, "outcome", env.Finished("s").Outcome, protocol.Completed)
			Equal(t, "runs", [2]int{bank.Runs("move"), bank.Runs("compensate")}, [2]int{3, 0})
		})
	}
}
