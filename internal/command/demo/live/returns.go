package live

import (
	"context"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	returnID = "return-0312"
	// inspected says whether the goods that came back are whole.
	inspected flow.Signal[bool] = "inspected"
)

var takeBack = flow.Define[order, receipt]("returns", "take-back")

// runReturn has the goods fetched, and pays the money back once somebody has looked at them.
func runReturn(f *flow.Run, o order) (receipt, error) {
	if _, err := flow.Step(f, "fetch", protocol.Op[order, receipt]("shipping", "book"), order{ID: o.ID, Cents: 450}); err != nil {
		return receipt{}, err
	}
	flow.Sleep(f, "in transit", 2*time.Second)
	whole, err := inspected.Wait(f, 72*time.Hour)
	if err != nil {
		return receipt{}, err
	}
	if !whole {
		o.Cents /= 2
	}
	return flow.Step(f, "refund", protocol.Op[order, receipt]("payments", "charge"), order{ID: o.ID, Cents: -o.Cents}, flow.Pivot)
}

// stageReturn starts a function that sleeps, and then waits for the visitor's signal.
func (s *shop) stageReturn(ctx context.Context) error {
	_, _, err := rig.AddAgent(ctx, s.rig, "returns", memory.New(memory.NewStore()), agent.Config{}, func(a *agent.Agent[*memory.Tx]) {
		agent.Host(a, takeBack, runReturn)
	})
	if err != nil {
		return fmt.Errorf("start the host of %s: %w", returnID, err)
	}
	o := order{ID: returnID, Cents: 6400}
	tx := takeBack.Transaction(o.ID, o)
	tx.Labels = o.labels()
	_, err = s.rig.Client.Start(ctx, tx)
	return err
}
