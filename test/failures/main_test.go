// Package failures_test has the failures that other transaction managers have met. After each
// there is one outcome everywhere, each effect has happened once, and nothing stays prepared.
package failures_test

import (
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

// world is two banks, with the means to reach the store of the second from outside.
type world struct {
	*testenv.Env
	a, b  *Bank
	store Store
}

func newWorld(t *testing.T, kindA, kindB Kind) world {
	t.Helper()
	t.Parallel()
	return worldOn(t, NewStore(t, kindA), NewStore(t, kindB))
}

// newWorldWithEmbeddedNATS is newWorld for a test that stops NATS, or changes its files.
func newWorldWithEmbeddedNATS(t *testing.T, kindB Kind) world {
	t.Helper()
	t.Parallel()
	store := NewStore(t, kindB)
	env := testenv.New(t)
	return world{Env: env, a: New(t, env, "a"), b: store.Serve(env, "b", agent.Config{}), store: store}
}

func worldOn(t *testing.T, storeA, storeB Store) world {
	t.Helper()
	env := NewUntraced(t, coordinator.Config{})
	return world{Env: env, a: storeA.Serve(env, "a", agent.Config{}), b: storeB.Serve(env, "b", agent.Config{}), store: storeB}
}

// transfer moves 30 from a to b under the id "t", beside the test.
func (w world) transfer(t *testing.T, options protocol.Options) <-chan Answer {
	return Submit(t, w.Env, "t", options, w.a.Move(-30), w.b.Move(30))
}

func (w world) settles(t *testing.T, moved int64) {
	t.Helper()
	w.a.Settles(-moved)
	w.b.Settles(moved)
}

func onEachDatabase(t *testing.T, test func(t *testing.T, kind Kind)) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB} {
		t.Run(string(kind), func(t *testing.T) { test(t, kind) })
	}
}
