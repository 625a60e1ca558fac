// Package redis is the resource for one Redis server, of release 7 or later, on a go-redis
// client. Operations get a [Tx].
//
//	client := goredis.NewClient(&goredis.Options{Addr: "localhost:6379"})
//	stock := agent.New(conn, "stock", redis.New(client, redis.Config{}), agent.Config{})
//	agent.Handle(stock, "take", func(ctx context.Context, tx *redis.Tx, sku string) (int64, error) {
//		return tx.HIncrBy(ctx, "stock", sku, -1)
//	})
//
// Redis cannot prepare a transaction, so the resource serves in sagas, for try/confirm/cancel,
// and as a last agent.
//
// Redis cannot roll back either. So a Tx runs reads immediately, and buffers writes
// until the commit. One script then checks that every value that was read is unchanged
// and that no write can fail. Only then does the script store the writes and the marker.
//
// The resource refuses a server that could lose a commit. It checks the server when the
// agent starts, and again with every answer. See [Config.AcceptLoss].
package redis
