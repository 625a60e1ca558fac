package lasting_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func transfer(id string, a, b *Bank) protocol.Transaction {
	return protocol.Transaction{ID: id, Branches: []protocol.Branch{a.Move(-1), b.Move(1)}}
}

func enqueue(t *testing.T, env *testenv.Env, tx protocol.Transaction) string {
	t.Helper()
	id, err := env.Client().Enqueue(Context(t), tx)
	Succeeds(t, err)
	return id
}

func TestWorkThatIsEnqueuedWithNoCoordinatorRunsOnceWhateverCrashes(t *testing.T) {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Shards: 2, Logger: Quiet})
	a, b, ctx := New(t, env, "a"), New(t, env, "b"), Context(t)
	env.Coordinator().Stop()
	const count = 150
	for i := range 2 * count {
		enqueue(t, env, protocol.Transaction{
			ID: fmt.Sprint("s", i%count), Steps: []protocol.Step{a.Move(-1).As("take"), b.Move(1).As("give")},
		})
	}
	generated := enqueue(t, env, transfer("", a, b))
	crashed := env.Coordinator().CrashAt(testenv.AfterDecision)
	env.Coordinator().Restart()
	Reaches(t, crashed)
	env.Coordinator().Restart()
	Got(env.Client().Await(ctx, generated)).Is(t, protocol.Committed)
	for i := range count {
		Got(env.Client().Await(ctx, fmt.Sprint("s", i))).Is(t, protocol.Completed)
	}
	QueueEmpties(t, env)
	a.Settles(-count - 1)
	b.Settles(count + 1)
	Fails(t, Got(env.Client().Await(ctx, "never")).Err, protocol.ErrNotFound)
}

func TestMessageThatIsInvalidGetsAResultAndBlocksNothing(t *testing.T) {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Logger: Quiet})
	a, ctx := New(t, env, "a"), Context(t)
	const move = `"branches": [{"agent": "a", "op": "move", "args": {"account": 1, "amount": 1}}]`
	publish := func(text string, options ...natsjs.PublishOpt) {
		_, err := streams(t, env).Publish(ctx, ns.Submit(), []byte(text), options...)
		Succeeds(t, err)
	}
	for id, c := range map[string][2]string{
		"agent":   {`{"id": "agent", "branches": [{"agent": "nobody", "op": "move"}]}`, "nobody"},
		"field":   {`{"brnches": [], "id": "field"}`, "brnches"},
		"empty":   {`{"id": "empty"}`, "branches"},
		"two":     {`{"id": "two", ` + move + `} {}`, "a message of its own"},
		"subject": {`{"id": "subject", "publish": [{"subject": "nowhere"}]}`, "no stream"},
		"text":    {`hello`, "JSON"},
		"nothing": {``, "JSON"},
		"bytes":   {"{\"commit_id\": \"\xff\", " + move + "}", "UTF-8"},
		"large": {
			`{"id": "large", "branches": [{"agent": "a", "op": "move", "args": "` + strings.Repeat("x", 1<<20-200) + `"}]}`, "large",
		},
	} {
		publish(c[0], natsjs.WithMsgID(id))
		defer func() {
			reason := Got(env.Client().Await(ctx, id)).RolledBack(t, protocol.ReasonInvalid).Reason
			Equal(t, reason.Message+" says "+c[1], strings.Contains(reason.Message, c[1]), true)
		}()
	}
	publish("\uFEFF{\"id\": \"good\", " + move + "}\r\n")
	Got(env.Client().Await(ctx, "good")).Is(t, protocol.Committed)
	publish(`{"id": "good", "branches": [{"agent": "a", "op": "read"}]}`)
	publish(`{` + move + `}`)
	QueueEmpties(t, env)
	a.Settles(2)
	var unnamed []string
	for result, err := range env.Client().All(ctx, protocol.Filter{}) {
		if Succeeds(t, err); strings.HasPrefix(result.ID, "queued-") {
			unnamed = append(unnamed, string(result.Outcome))
		}
	}
	slices.Sort(unnamed)
	Equal(t, "results of the reused id, and of the work without one", strings.Join(unnamed, " "), "committed rolled_back")
}

func TestWorkThatIsToldBusyWaitsInTheQueueForLongerThanTheRetentionTime(t *testing.T) {
	t.Parallel()
	// A submit that got no answer would be in doubt after so short a retention time, so the reader must be patient.
	env := NewEnv(t, coordinator.Config{MaxPerAgent: 1, Retention: 3 * time.Second, LinkTimeout: 2 * time.Second, Logger: Quiet})
	a, b, c := New(t, env, "a"), New(t, env, "b"), New(t, env, "c")
	reached, release := b.Hold("move")
	for range 3 {
		enqueue(t, env, transfer("", a, b))
	}
	Reaches(t, reached)
	queued := enqueue(t, env, protocol.Transaction{Branches: []protocol.Branch{c.Move(1)}})
	Got(env.Client().Await(Context(t), queued)).Is(t, protocol.Committed)
	outlast(t, env, c)
	release()
	QueueEmpties(t, env)
	b.Settles(3)
}

func TestMessageThatMayHaveRunAndBeenForgottenIsNotRunAgain(t *testing.T) {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Retention: 2 * time.Second, Logger: Quiet})
	a, b, ctx := New(t, env, "a"), New(t, env, "b"), Context(t)
	enqueue(t, env, protocol.Transaction{Branches: []protocol.Branch{a.Read()}})
	QueueEmpties(t, env)
	env.Coordinator().Stop()
	enqueue(t, env, transfer("taken", a, b))
	// A coordinator takes it, and dies before it can say so.
	consumer, err := streams(t, env).Consumer(ctx, ns.QueueStream(), "coordinators")
	Succeeds(t, err)
	taken, err := consumer.Next()
	Succeeds(t, err)
	enqueue(t, env, transfer("untouched", a, b))
	queued := time.Now()
	env.Eventually("the retention time has passed", func() bool { return time.Since(queued) > 3*time.Second })
	Succeeds(t, taken.Nak())
	env.Coordinator().Restart()
	Got(env.Client().Await(ctx, "untouched")).Is(t, protocol.Committed)
	Got(env.Client().Await(ctx, "taken")).Is(t, protocol.Damaged)
	b.Settles(1)
}

func TestWorkCanBeEnqueuedBeforeTheFirstCoordinatorAndItsAgents(t *testing.T) {
	t.Parallel()
	url := StartNATS(t, nil).ClientURL()
	client, err := coordinator.NewClient(LinkTo(t, url).Conn(), coordinator.ClientConfig{Logger: Quiet})
	Succeeds(t, err)
	t.Cleanup(client.Close)
	credit := protocol.Call("a", "move", Move{Account: 1, Amount: 5})
	id, err := client.Enqueue(Context(t), protocol.Transaction{Branches: []protocol.Branch{credit}})
	Succeeds(t, err)
	a := NewStore(t, Memory).Resume(testenv.NewAt(t, url, coordinator.Config{LinkTimeout: 3 * time.Second}), "a")
	Got(client.Await(Context(t), id)).Is(t, protocol.Committed)
	a.Settles(5)
}
