package peers_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/coord/peers"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

// The registry reads the view from before the coordinator joins, so the race detector must find nothing here.
func TestLoneCoordinatorIsSettledAsSoonAsItJoins(t *testing.T) {
	server, err := natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0"})
	banktest.Succeeds(t, err)
	defer server.Stop()
	conn, err := nats.Connect(server.ClientURL())
	banktest.Succeeds(t, err)
	defer conn.Close()

	ctx, cancel := context.WithCancel(banktest.Context(t))
	group := peers.New(conn, "peers", time.Hour)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for ctx.Err() == nil && !group.View(0).Settled {
			continue
		}
	})
	wait, err := group.Join(ctx)
	banktest.Succeeds(t, err)
	banktest.Equal(t, "it is settled", group.View(0).Settled, true)
	watcher.Wait()
	cancel()
	wait()
}
