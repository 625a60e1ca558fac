package agent_test

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

type Reserve struct {
	SKU   string `json:"sku"`
	Count int64  `json:"count"`
}

func ExampleHandle() {
	local.Main(func(ctx context.Context, d *local.Deployment) error {
		store := memory.NewStore()
		store.Set("lamp", 3)
		stock := agent.New(d.Conn, "stock", memory.New(store), agent.Config{})
		agent.Handle(stock, "reserve", func(ctx context.Context, tx *memory.Tx, in Reserve) (int64, error) {
			left, err := tx.Add(ctx, in.SKU, -in.Count)
			if err == nil && left < 0 {
				err = agent.Refuse("%s is sold out", in.SKU)
			}
			return left, err
		})
		if err := d.Start(ctx, stock); err != nil {
			return err
		}
		for _, id := range []string{"order-1", "order-2"} {
			_, err := d.Client.Commit(ctx, id, protocol.Call("stock", "reserve", Reserve{SKU: "lamp", Count: 2}))
			fmt.Println(store.Get("lamp"), err)
		}
		_, err := d.Client.Commit(ctx, "order-3", protocol.Call("stock", "reserve", map[string]string{"sku": "lamp"}))
		fmt.Println(err)
		return nil
	})
	// Output:
	// 1 <nil>
	// 1 transaction "order-2": rolled back: refused at stock: lamp is sold out
	// transaction "order-3": operation "reserve" at agent "stock": missing argument "count"
}
