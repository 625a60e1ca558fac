// Package coordinator has the initiator's [Client], and the [Service] that decides and
// remembers for it.
//
// A client commits work at several agents in one call:
//
//	result, err := client.Commit(ctx, "order-17",
//		protocol.Call("stock", "reserve", Reserve{SKU: "A", Count: 2}),
//		protocol.Call("payments", "charge", Charge{Cents: 900}))
//
// The error is nil only if the work was done. The id is an idempotency key: after
// [protocol.ErrUnknown], or a crash, make the same call again to learn the outcome.
//
// The service usually runs as `coord serve`. It also runs as a library, in the initiator's
// process or any other. Several can run on one NATS, and share the shards.
package coordinator
