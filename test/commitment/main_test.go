// Package commitment_test shows each rule of commitment control through the public API.
package commitment_test

import (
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

// brief is a timeout that tests let run out.
const brief = protocol.Duration(400 * time.Millisecond)

// twoBanks starts a parallel test with two banks in memory.
func twoBanks(t *testing.T) (env *testenv.Env, a, b *Bank) {
	t.Helper()
	return twoBanksWith(t, agent.Config{}, agent.Config{})
}

func twoBanksWith(t *testing.T, configA, configB agent.Config) (env *testenv.Env, a, b *Bank) {
	t.Helper()
	t.Parallel()
	env = NewUntraced(t, coordinator.Config{})
	return env, NewStore(t, Memory).Serve(env, "a", configA), NewStore(t, Memory).Serve(env, "b", configB)
}

// banksOn starts a parallel test with two banks on the resources given.
func banksOn(t *testing.T, kindA, kindB Kind) (env *testenv.Env, a, b *Bank) {
	t.Helper()
	t.Parallel()
	storeA, storeB := NewStore(t, kindA), NewStore(t, kindB)
	env = NewUntraced(t, coordinator.Config{})
	return env, storeA.Serve(env, "a", agent.Config{}), storeB.Serve(env, "b", agent.Config{})
}

// transfer moves 30 from a to b under the id "t", beside the test.
func transfer(t *testing.T, env *testenv.Env, options protocol.Options, a, b *Bank) <-chan Answer {
	return Submit(t, env, "t", options, a.Move(-30), b.Move(30))
}

func stillWaits(t *testing.T, answer <-chan Answer) {
	t.Helper()
	select {
	case got := <-answer:
		t.Fatalf("the call has returned %+v", got)
	default:
	}
}

// untilResyncs waits until resync with an agent has been tried several times, which is longer
// than any caller waits who does not wait for the outcome.
func untilResyncs(t *testing.T, env *testenv.Env) {
	t.Helper()
	Until(t, env, "t", "has repeated its resync", func(r protocol.Result) bool {
		for _, event := range r.Timeline {
			if event.Kind == protocol.EventResync && event.Repeats >= 2 && event.Detail[:2] == "no" {
				return true
			}
		}
		return false
	})
}
