package external_test

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func Example() {
	// The provider charges each key once. Its first answer gets lost.
	var charges sync.Map
	charge := func(key string, cents int) error {
		if _, repeated := charges.LoadOrStore(key, cents); !repeated {
			return errors.New("timeout")
		}
		return nil
	}
	local.Main(func(ctx context.Context, d *local.Deployment) error {
		card := agent.New(d.Conn, "card", external.New(0), agent.Config{})
		agent.Handle(card, "charge", func(ctx context.Context, _ external.NoTx, cents int) (bool, error) {
			return true, charge(agent.IdempotencyKey(ctx), cents)
		})
		if err := d.Start(ctx, card); err != nil {
			return err
		}
		pay := protocol.Call("card", "charge", 900).As("pay")
		pay.Pivot = true
		_, err := d.Client.Saga(ctx, "order-17", pay)
		return err
	})
	for _, cents := range charges.Range {
		fmt.Println("charged", cents)
	}
	// Output: charged 900
}
