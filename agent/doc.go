// Package agent is the participant's side of Syncpoint. An agent has a name, a
// resource, and operations that change that resource:
//
//	stock := agent.New(conn, "stock", postgres.New(pool), agent.Config{})
//	agent.Handle(stock, "reserve", func(ctx context.Context, tx pgx.Tx, in Reserve) (Hold, error) {
//		// An ordinary error is retried. agent.Refuse votes no.
//	})
//	err := stock.Run(ctx)
//
// An operation runs in a transaction of the resource, and never commits it. The agent
// does that, once, however often a message arrives and whatever crashes. An operation
// may run more than once before that, so it should have no effect outside its
// transaction.
//
// Run the same agent in several processes to scale it. The resources are in the
// subpackages, so that a program links only the driver that it uses.
package agent
