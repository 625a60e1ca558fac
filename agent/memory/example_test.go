package memory_test

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func Example() {
	local.Main(func(ctx context.Context, d *local.Deployment) error {
		store := memory.NewStore()
		counter := agent.New(d.Conn, "counter", memory.New(store), agent.Config{})
		agent.Handle(counter, "count", func(ctx context.Context, tx *memory.Tx, name string) (int64, error) { return tx.Add(ctx, name, 1) })
		if err := d.Start(ctx, counter); err != nil {
			return err
		}
		_, err := d.Client.Commit(ctx, "", protocol.Call("counter", "count", "visits"))
		fmt.Println(store.Get("visits"))
		return err
	})
	// Output: 1
}
