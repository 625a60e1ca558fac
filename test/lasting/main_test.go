// Package lasting_test has work that waits for long: for people, for agents, for room and for coordinators.
package lasting_test

import (
	"context"
	"errors"
	"flag"
	"testing"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for timeouts, so more of them can run than there are cores.
	_ = flag.Set("test.parallel", "6")
	dbtest.Main(m)
}

const ns = subjects.Default

func streams(t *testing.T, env *testenv.Env) natsjs.JetStream {
	t.Helper()
	js, err := natsjs.New(env.Conn())
	Succeeds(t, err)
	return js
}

// start starts the saga "s".
func start(t *testing.T, env *testenv.Env, steps ...protocol.Step) {
	t.Helper()
	_, err := env.Client().Start(Context(t), protocol.Transaction{ID: "s", Steps: steps})
	Succeeds(t, err)
}

// awaitApproval starts the saga "s", which waits for a person before its other steps, and gives the token.
func awaitApproval(t *testing.T, env *testenv.Env, steps ...protocol.Step) string {
	t.Helper()
	approver, tokens := New(t, env, "approver"), make(chan string, 8)
	approver.On("move", func(ctx context.Context, _ Move) error {
		token, err := agent.AnswerLater(ctx)
		tokens <- token
		return err
	})
	start(t, env, append([]protocol.Step{approver.Move(1).As("approve")}, steps...)...)
	Until(t, env, "s", "waits", func(r protocol.Result) bool { return r.Steps[0].State == protocol.StateAwaitingAnswer })
	return <-tokens
}

// outlast waits until something that has just finished has expired.
func outlast(t *testing.T, env *testenv.Env, bank *Bank) {
	t.Helper()
	id := Got(env.Client().Commit(Context(t), "", bank.Read())).Is(t, protocol.Committed).ID
	env.Eventually("the retention time has passed", func() bool {
		return errors.Is(Got(env.Client().Lookup(Context(t), id)).Err, protocol.ErrNotFound)
	})
}
