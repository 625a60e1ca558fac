// Order is a saga that is written as a function: reserve each line, have a large order approved,
// charge the card, and ship. A declined card releases the goods. Once the card is charged there
// is no way back, so shipping is tried until it works. The function is in place.go.
//
//	go run ./examples/order
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func main() { local.Main(run) }

func run(ctx context.Context, d *local.Deployment) error {
	file, err := d.SQLite(ctx, "stock", stockSchema)
	if err != nil {
		return err
	}
	outside := func(name string) *agent.Agent[external.NoTx] {
		return agent.New(d.Conn, name, external.New(0), agent.Config{})
	}
	s := services{agent.New(d.Conn, "stock", file, agent.Config{}), outside("orders"), outside("payments"), outside("courier")}
	s.serve()
	if err := d.Start(ctx, s.stock, s.orders, s.payments, s.courier); err != nil {
		return err
	}

	// The piano makes this order wait for an approval.
	if _, err := d.Client.Start(ctx, Place.Transaction("order-1", Order{[]Goods{{"lamp", 2}, {"piano", 1}}, "valid"})); err != nil {
		return err
	}
	if err := Approval.Send(ctx, d.Client, "order-1", Decision{Approved: true}); err != nil {
		return err
	}
	result, err := d.Client.Await(ctx, "order-1")
	if err != nil {
		return err
	}
	report(result)

	result, err = d.Client.Submit(ctx, Place.Transaction("order-2", Order{[]Goods{{"lamp", 2}}, "expired"}))
	if err != nil && !errors.Is(err, protocol.ErrCompensated) {
		return err
	}
	report(result)

	var free int
	if err := file.DB().QueryRowContext(ctx, "SELECT free FROM stock WHERE sku = 'lamp'").Scan(&free); err != nil {
		return err
	}
	fmt.Println("lamps in stock:", free)
	return nil
}

func report(result protocol.Result) {
	fmt.Println(result.ID, result.Outcome)
	if result.Reason != nil {
		fmt.Println("  why:", result.Reason)
	}
	// The first step is the function itself.
	for _, step := range result.Steps[1:] {
		line := fmt.Sprintf("  %-9s %s", step.Name, step.State)
		if step.State == protocol.StateCompleted {
			line += fmt.Sprintf(" on try %d: %s", step.Failures+1, step.Result)
		}
		fmt.Println(line)
	}
}
