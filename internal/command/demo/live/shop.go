package live

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// shop is the deployment, with its agents by name.
type shop struct {
	rig    *rig.Rig
	agents map[string]*rig.Participant
}

// order is the input of every operation.
type order struct {
	ID    string `json:"order"`
	Cents int64  `json:"cents"`
	// RefusedAt and UndoFailsAt name the agents at which things go wrong.
	RefusedAt   string `json:"refused_at,omitempty"`
	UndoFailsAt string `json:"undo_fails_at,omitempty"`
}

// labels let a visitor search. The price picks the customer, so that each has many orders.
func (o order) labels() protocol.Labels {
	return protocol.LabelsOf(map[string]string{"customer": fmt.Sprint("c-", 10+o.Cents/100%40)})
}

type receipt struct {
	Cents int64 `json:"cents"`
}

var departments = []struct{ agent, op, refusal string }{
	{"stock", "reserve", "the item is sold out"},
	{"payments", "charge", "the card was declined"},
	{"shipping", "book", "no carrier serves this address"},
	{"loyalty", "award", "the member is unknown"},
	{"ledger", "post", "the period is closed"},
}

func (s *shop) open(ctx context.Context) (err error) {
	s.agents = map[string]*rig.Participant{}
	for _, d := range departments {
		work := func(ctx context.Context, tx *memory.Tx, in order) (receipt, error) {
			if in.RefusedAt == d.agent {
				return receipt{}, agent.Refuse("%s", d.refusal)
			}
			_, err := tx.Add(ctx, in.ID, in.Cents)
			return receipt{in.Cents}, err
		}
		undo := func(ctx context.Context, tx *memory.Tx, in order, _ receipt) error {
			if in.UndoFailsAt == d.agent {
				return errors.New("the card issuer rejects the refund: account closed")
			}
			_, err := tx.Add(ctx, in.ID, -in.Cents)
			return err
		}
		counters := memory.New(memory.NewStore())
		_, s.agents[d.agent], err = rig.AddAgent(ctx, s.rig, d.agent, counters, agent.Config{}, func(a *agent.Agent[*memory.Tx]) {
			agent.Handle(a, d.op, work).Compensate(undo)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// checkout is a two-phase commit, with any further branches.
func checkout(o order, more ...protocol.Branch) protocol.Transaction {
	branches := []protocol.Branch{protocol.Call("stock", "reserve", o), protocol.Call("payments", "charge", o)}
	return protocol.Transaction{ID: o.ID, Options: protocol.Options{Labels: o.labels()}, Branches: append(branches, more...)}
}

// delivery is a saga whose middle steps run side by side.
func delivery(o order) protocol.Transaction {
	steps := []protocol.Step{
		protocol.Call("stock", "reserve", o).As("reserve"), protocol.Call("payments", "charge", o).As("charge"),
		protocol.Call("stock", "reserve", order{ID: o.ID + "/box", Cents: 50}).As("pack"), protocol.Call("shipping", "book", o).As("ship"),
	}
	steps[1].Retry.Initial = protocol.Duration(20 * time.Millisecond)
	steps[2].After = []string{"reserve"}
	steps[3].After, steps[3].Pivot = []string{"charge", "pack"}, true
	return protocol.Transaction{ID: o.ID, Options: protocol.Options{Labels: o.labels()}, Steps: steps}
}

// takeOrders keeps a few orders a second coming, of which some are refused.
//
//nolint:gosec // The random numbers only make the traffic uneven.
func (s *shop) takeOrders(ctx context.Context) {
	for number := 5000; ; number++ {
		select {
		case <-ctx.Done():
			return
		case <-time.After(rand.N(250 * time.Millisecond)):
		}
		o := order{ID: fmt.Sprint("order-", number), Cents: 500 + rand.Int64N(9500)}
		if rand.IntN(8) == 0 {
			o.RefusedAt = departments[rand.IntN(3)].agent
		}
		tx := checkout(o)
		if rand.IntN(3) == 0 {
			tx = delivery(o)
		}
		// Whatever becomes of it is on show in the console.
		_, _ = s.rig.Client.Submit(ctx, tx)
	}
}
