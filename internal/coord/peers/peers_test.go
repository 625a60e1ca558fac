package peers_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/peers"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

// The registry reads the view from before the coordinator joins, so the race detector must find nothing here.
func TestLoneCoordinatorIsSettledAsSoonAsItJoins(t *testing.T) {
	conn := banktest.Connect(t, banktest.StartNATS(t, nil).ClientURL())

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
