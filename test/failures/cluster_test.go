package failures_test

import (
	"context"
	"strings"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// replicated is a world on three NATS servers, with three replicas of every stream.
type replicated struct {
	world
	js      natsjs.JetStream
	servers natsserver.Cluster
}

func newReplicated(t *testing.T) replicated {
	t.Helper()
	servers, err := natsserver.StartCluster(t.Context(), t.TempDir(), 3)
	Succeeds(t, err)
	t.Cleanup(servers.Stop)
	r := replicated{servers: servers}
	env := testenv.NewAt(t, servers.URLs(), coordinator.Config{Replicas: 3, LinkTimeout: time.Second, Lease: 2 * time.Second})
	r.world = world{Env: env, a: New(t, env, "a"), b: New(t, env, "b")}
	r.js, err = natsjs.New(env.Conn())
	Succeeds(t, err)
	return r
}

// load starts transfers one after another until it is told to stop, and then checks that each that
// was accepted exists, commits, and has moved its money once.
func (w world) load(t *testing.T) (progress, finish func()) {
	ctx, stop := context.WithCancel(Context(t))
	t.Cleanup(stop)
	accepted := make(chan string, 100_000)
	go func() {
		defer close(accepted)
		for ctx.Err() == nil {
			id, err := w.Client().Start(t.Context(), protocol.Transaction{Branches: []protocol.Branch{w.a.Move(1), w.b.Move(1)}})
			if err != nil {
				return
			}
			accepted <- id
			_, _ = w.Client().Await(ctx, id)
		}
	}()
	progress = func() {
		t.Helper()
		before := len(accepted)
		w.Eventually("more transfers are accepted", func() bool { return len(accepted) >= before+5 })
	}
	return progress, func() {
		t.Helper()
		stop()
		count := int64(0)
		for id := range accepted {
			Equal(t, "outcome", w.Finished(id).Outcome, protocol.Committed)
			count++
		}
		w.a.Settles(count)
		w.b.Settles(count)
	}
}

func TestEveryAcceptedTransactionFinishesWhileLeadersChange(t *testing.T) {
	r := newReplicated(t)
	progress, finish := r.load(t)
	journal := subjects.Default.JournalStream(0)
	for _, stream := range []string{journal, subjects.Default.AgentStream("a"), journal, subjects.Default.AgentStream("b")} {
		progress()
		r.Eventually(stream+" has stepped down", func() bool {
			msg, err := r.Conn().Request("$JS.API.STREAM.LEADER.STEPDOWN."+stream, nil, 2*time.Second)
			return err == nil && strings.Contains(string(msg.Data), `"success":true`)
		})
	}
	progress()
	stream, err := r.js.Stream(Context(t), journal)
	Succeeds(t, err)
	Equal(t, "replicas", stream.CachedInfo().Config.Replicas, 3)
	r.servers[stream.CachedInfo().Cluster.Leader].Stop()
	progress()
	finish()
}

func TestDeletedConsumersAreMadeAgainUnderLoad(t *testing.T) {
	r := newReplicated(t)
	progress, finish := r.load(t)
	stream := subjects.Default.AgentStream("b")
	for _, consumer := range []string{subjects.AgentConsumer(""), subjects.ShardConsumer(0)} {
		progress()
		Succeeds(t, r.js.DeleteConsumer(Context(t), stream, consumer))
	}
	progress()

	// Only a coordinator makes consumers, so without one the agent has to say that it is not ready.
	r.Coordinator().Crash()
	Succeeds(t, r.js.DeleteConsumer(Context(t), stream, subjects.AgentConsumer("")))
	r.Eventually("b is not ready", func() bool { return r.b.Participant().Ready() != nil })
	r.Coordinator().Restart()
	r.Eventually("b is ready", func() bool { return r.b.Participant().Ready() == nil })
	progress()
	finish()
}

func TestIDGivesItsFirstResultAtAnotherCoordinatorPastTheDuplicateWindow(t *testing.T) {
	r := newReplicated(t)
	ctx := Context(t)
	for _, name := range []string{subjects.Default.JournalStream(0), subjects.Default.AgentStream("a"), subjects.Default.AgentStream("b")} {
		stream, err := r.js.Stream(ctx, name)
		Succeeds(t, err)
		config := stream.CachedInfo().Config
		config.Duplicates = 100 * time.Millisecond
		_, err = r.js.UpdateStream(ctx, config)
		Succeeds(t, err)
	}
	first := (<-r.transfer(t, protocol.Options{})).Is(t, protocol.Committed)
	// The newcomer has no index, and has to wait out the lease, which is far past the window.
	r.Coordinator().Cut()
	r.StartCoordinator()
	Equal(t, "attempt", (<-r.transfer(t, protocol.Options{})).Is(t, protocol.Committed).Attempt, first.Attempt)
	r.settles(t, 30)
}
