package redis_test

import (
	"context"
	"fmt"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/redis"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// This needs a Redis server with "appendonly yes" and "appendfsync always".
func Example() {
	client := goredis.NewClient(&goredis.Options{Addr: "localhost:6379"})
	defer func() { _ = client.Close() }()
	local.Main(func(ctx context.Context, d *local.Deployment) error {
		stock := agent.New(d.Conn, "stock", redis.New(client, redis.Config{}), agent.Config{})
		agent.Handle(stock, "take", func(ctx context.Context, tx *redis.Tx, sku string) (int64, error) {
			left, err := tx.HIncrBy(ctx, "stock", sku, -1)
			if left < 0 {
				return 0, agent.Refuse("%s is sold out", sku)
			}
			return left, err
		}).Compensate(func(ctx context.Context, tx *redis.Tx, sku string, _ int64) error {
			_, err := tx.HIncrBy(ctx, "stock", sku, 1)
			return err
		})
		if err := d.Start(ctx, stock); err != nil {
			return err
		}
		result, err := d.Client.Saga(ctx, "order-17", protocol.Call("stock", "take", "lamp").As("take"))
		if err == nil {
			fmt.Println(result.Outcome)
		}
		return err
	})
}
