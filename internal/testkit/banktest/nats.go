package banktest

import (
	"slices"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// StartNATS runs a server until the test ends. Adjust may be nil.
func StartNATS(t testing.TB, adjust func(*server.Options)) *natsserver.Server {
	t.Helper()
	s := must[*natsserver.Server](t)(natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Adjust: adjust}))
	t.Cleanup(s.Stop)
	return s
}

// Connect gives a connection that lasts until the test ends.
func Connect(t testing.TB, url string) *nats.Conn {
	t.Helper()
	conn := must[*nats.Conn](t)(nats.Connect(url))
	t.Cleanup(conn.Close)
	return conn
}

// LinkTo gives a link to the streams of the default namespace.
func LinkTo(t testing.TB, url string) *jetstream.Link {
	t.Helper()
	return must[*jetstream.Link](t)(jetstream.New(Connect(t, url), subjects.Default, Quiet))
}

// Unfinished counts the transactions and sagas that the shards still hold.
func Unfinished(t testing.TB, env *testenv.Env) (count int) {
	t.Helper()
	shards, err := env.Client().Status(Context(t))
	Succeeds(t, err)
	for _, shard := range shards {
		count += shard.Unfinished
	}
	return count
}

// QueueEmpties waits until no work is enqueued or unfinished.
func QueueEmpties(t testing.TB, env *testenv.Env) {
	t.Helper()
	env.Eventually("the queue is empty, and its work has finished", func() bool {
		queue, err := env.Client().Queue(Context(t))
		return err == nil && queue.Waiting == 0 && Unfinished(t, env) == 0
	})
}

// GoesAway stops the bank's agent, and waits until the coordinator knows that.
func (b *Bank) GoesAway() {
	b.t.Helper()
	b.Participant().Stop()
	b.env.Eventually(b.Name+" is offline", func() bool {
		agents, _ := b.env.Client().Agents(Context(b.t))
		return slices.ContainsFunc(agents, func(a protocol.AgentStatus) bool { return a.Name == b.Name && !a.Online })
	})
}
