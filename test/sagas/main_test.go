// Package sagas_test shows sagas through the public API, on NATS. The rules themselves are tested on the pure machine, in
// internal/coord/engine/saga. A test here uses a database only for what depends on that database's markers.
package sagas_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

// world has three banks. The third cannot prepare.
type world struct {
	*testenv.Env
	t       *testing.T
	a, b, c *Bank
}

// newWorld has its banks in memory, and samples nothing.
func newWorld(t *testing.T) world {
	t.Helper()
	t.Parallel()
	return worldIn(t, NewUntraced(t, coordinator.Config{}))
}

// newWorldWith samples all work.
func newWorldWith(t *testing.T, config coordinator.Config) world {
	t.Helper()
	t.Parallel()
	return worldIn(t, NewEnv(t, config))
}

func worldIn(t *testing.T, env *testenv.Env) world {
	t.Helper()
	return world{env, t, New(t, env, "a"), New(t, env, "b"), NewStore(t, OnePhase).Serve(env, "c", agent.Config{})}
}

// newWorldOnDatabases has a bank on each database.
func newWorldOnDatabases(t *testing.T) world {
	t.Helper()
	t.Parallel()
	a, b, c := NewStore(t, Postgres), NewStore(t, MariaDB), NewStore(t, SQLite)
	env := NewEnv(t, coordinator.Config{})
	return world{env, t, a.Serve(env, "a", agent.Config{}), b.Serve(env, "b", agent.Config{}), c.Serve(env, "c", agent.Config{})}
}

// onEach runs a test with a bank on each database in turn.
func onEach(t *testing.T, test func(t *testing.T, env *testenv.Env, bank *Bank)) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB, SQLite} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			store := NewStore(t, kind)
			env := NewUntraced(t, coordinator.Config{})
			test(t, env, store.Serve(env, "bank", agent.Config{}))
		})
	}
}

// run runs the saga "s" beside the test.
func run(t *testing.T, env *testenv.Env, options protocol.Options, steps ...protocol.Step) <-chan Answer {
	ctx := Context(t)
	return Go(func() (protocol.Result, error) {
		return env.Client().Submit(ctx, protocol.Transaction{ID: "s", Options: options, Steps: steps})
	})
}

func (w world) run(steps ...protocol.Step) <-chan Answer {
	return run(w.t, w.Env, protocol.Options{}, steps...)
}

func (w world) settles(a, b, c int64) {
	w.t.Helper()
	w.a.Settles(a)
	w.b.Settles(b)
	w.c.Settles(c)
}

func compensated(t *testing.T, answer <-chan Answer, code protocol.ReasonCode, steps string) protocol.Result {
	t.Helper()
	result := (<-answer).Is(t, protocol.Compensated)
	Equal(t, "reason", result.Reason.Code, code)
	Equal(t, "steps", Steps(result), steps)
	return result
}

func with(step protocol.Step, change func(*protocol.Step)) protocol.Step {
	change(&step)
	return step
}

func pivot(step protocol.Step) protocol.Step {
	step.Pivot = true
	return step
}

func after(step protocol.Step, names ...string) protocol.Step {
	step.After = append([]string{}, names...)
	return step
}

// quickly gives a step short delays.
func quickly(step protocol.Step, tries int) protocol.Step {
	step.Retry = protocol.Retry{Tries: tries, Initial: protocol.Duration(time.Millisecond), Max: protocol.Duration(20 * time.Millisecond)}
	return step
}

var errOutage = errors.New("the service is down")

func failing(context.Context, Move) error { return errOutage }

func untilStep(t *testing.T, env *testenv.Env, index int, what string, test func(protocol.StepResult) bool) protocol.StepResult {
	t.Helper()
	return Until(t, env, "s", what, func(r protocol.Result) bool { return test(r.Steps[index]) }).Steps[index]
}

// refusedOnRelease runs a saga in which a step after the first is refused, once release is called.
func refusedOnRelease(t *testing.T, env *testenv.Env, first protocol.Step, b *Bank) (answer <-chan Answer, release func()) {
	t.Helper()
	reached, release := b.Hold("move")
	answer = run(t, env, protocol.Options{}, first, b.Move(1).As("held"), b.Move(-5000).As("refused"))
	Reaches(t, reached)
	return answer, release
}
