package main

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// bill is another service, which knows the shop only by its messages.
func bill(ctx context.Context, d *local.Deployment, orders uint64) error {
	file, err := d.SQLite(ctx, "billing", "CREATE TABLE invoices (order_id TEXT, cents INTEGER)")
	if err != nil {
		return err
	}
	billing := agent.New(d.Conn, "billing", file, agent.Config{})
	agent.Handle(billing, "invoice", func(ctx context.Context, tx sqlite.Tx, in Order) (struct{}, error) {
		_, err := tx.ExecContext(ctx, "INSERT INTO invoices VALUES (?, ?)", in.ID, in.Cents)
		return struct{}{}, err
	})
	if err := d.Start(ctx, billing); err != nil {
		return err
	}
	d.Go(ctx, func(ctx context.Context) error {
		return d.Client.Trigger(ctx, coordinator.TriggerConfig{Stream: "ORDERS", Consumer: "billing"}, invoice)
	})

	if err := awaitInvoices(ctx, d.Client, orders); err != nil {
		return err
	}
	var invoices string
	const query = "SELECT group_concat(order_id || ' for ' || cents, ', ' ORDER BY order_id) FROM invoices"
	if err := file.DB().QueryRowContext(ctx, query).Scan(&invoices); err != nil {
		return err
	}
	fmt.Println("invoices:", invoices)
	return nil
}

// invoice takes its id from the order, so that not even a copy of a message is billed twice.
func invoice(_ context.Context, msg *nats.Msg) (protocol.Transaction, error) {
	var order Order
	if err := json.Unmarshal(msg.Data, &order); err != nil {
		return protocol.Transaction{}, err
	}
	return protocol.Transaction{ID: "invoice-" + order.ID, Branches: []protocol.Branch{protocol.Call("billing", "invoice", order)}}, nil
}

// awaitInvoices follows the lifecycle events. One may come twice, so they go into a set.
func awaitInvoices(ctx context.Context, client *coordinator.Client, count uint64) error {
	ctx, done := context.WithCancel(ctx)
	defer done()
	finished := map[string]bool{}
	return client.Follow(ctx, "example", func(_ context.Context, event protocol.Lifecycle) error {
		if event.Kind == protocol.LifecycleFinished && strings.HasPrefix(event.ID, "invoice-") {
			finished[event.ID] = true
		}
		if uint64(len(finished)) == count {
			done()
		}
		return nil
	})
}
