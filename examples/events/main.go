// Events publishes a message if and only if the program's own database transaction commits,
// with no outbox table and no poller. A trigger then starts one transaction for each message.
//
//	go run ./examples/events
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// The foreign key is deferred, so an order of an unknown customer fails only at its commit.
const shopSchema = `
	CREATE TABLE customers (name TEXT PRIMARY KEY);
	CREATE TABLE orders (id TEXT PRIMARY KEY, customer TEXT REFERENCES customers DEFERRABLE INITIALLY DEFERRED, cents INTEGER);
	INSERT INTO customers VALUES ('alice'), ('bob')`

// Order is a row of the shop, and the body of its message.
type Order struct {
	ID       string `json:"id"`
	Customer string `json:"customer"`
	Cents    int    `json:"cents"`
}

func main() { local.Main(run) }

func run(ctx context.Context, d *local.Deployment) error {
	js, err := jetstream.New(d.Conn)
	if err != nil {
		return err
	}
	stream, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: "ORDERS", Subjects: []string{"orders.>"}})
	if err != nil {
		return err
	}
	shop, err := d.SQLite(ctx, "shop", shopSchema)
	if err != nil {
		return err
	}
	// This agent needs no operations. If the program dies during a commit, the coordinator
	// asks it whether that commit happened.
	if err := d.Start(ctx, agent.New(d.Conn, "shop", shop, agent.Config{})); err != nil {
		return err
	}

	for _, order := range []Order{{"order-1", "alice", 900}, {"order-2", "nobody", 50}, {"order-3", "bob", 300}} {
		result, err := place(ctx, d.Client, shop.DB(), order)
		if err != nil && !errors.Is(err, protocol.ErrRolledBack) {
			return err
		}
		fmt.Println(order.ID, "of", order.Customer, result.Outcome)
	}
	info, err := stream.Info(ctx)
	if err != nil {
		return err
	}
	fmt.Println("messages in the stream:", info.State.Msgs)
	return bill(ctx, d, info.State.Msgs)
}

func place(ctx context.Context, client *coordinator.Client, db *sql.DB, order Order) (protocol.Result, error) {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return protocol.Result{}, err
	}
	if _, err := tx.ExecContext(ctx, "INSERT INTO orders VALUES (?, ?, ?)", order.ID, order.Customer, order.Cents); err != nil {
		return protocol.Result{}, errors.Join(err, tx.Rollback())
	}
	// In place of tx.Commit: the message is made durable, tx commits, and the message goes out.
	return client.SubmitWith(ctx,
		protocol.Transaction{ID: order.ID, Publish: []protocol.Message{protocol.NewMessage("orders.placed", order)}},
		sqlite.LastAgent(tx, "shop"))
}
