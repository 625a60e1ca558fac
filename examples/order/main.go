// Order is a saga with a pivot: reserve the goods, charge the card, ship. A declined card
// releases the goods. Once the card is charged there is no way back, so shipping is tried
// until it works.
//
//	go run ./examples/order
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func main() { local.Main(run) }

func run(ctx context.Context, d *local.Deployment) error {
	file, err := d.SQLite(ctx, "stock", stockSchema)
	if err != nil {
		return err
	}
	if err := d.Start(ctx, stockAgent(d.Conn, file), paymentsAgent(d.Conn), courierAgent(d.Conn)); err != nil {
		return err
	}
	for i, card := range []string{"valid", "expired"} {
		result, err := d.Client.Saga(ctx, fmt.Sprint("order-", i+1), order(2, card)...)
		if err != nil && !errors.Is(err, protocol.ErrCompensated) {
			return err
		}
		report(result)
		var free int
		if err := file.DB().QueryRowContext(ctx, "SELECT free FROM stock").Scan(&free); err != nil {
			return err
		}
		fmt.Println("  lamps in stock:", free)
	}
	return nil
}

// order gives the steps. Each follows the one before it.
func order(lamps int, card string) []protocol.Step {
	reserve := protocol.Call("stock", "reserve", Goods{SKU: "lamp", Count: lamps}).As("reserve")
	// The price is known only when the first step has run.
	charge := protocol.Call("payments", "charge", map[string]any{"card": card, "cents": protocol.From("reserve", "cents")}).As("charge")
	charge.Pivot = true
	ship := protocol.Call("courier", "ship", Goods{SKU: "lamp", Count: lamps}).As("ship")
	return []protocol.Step{reserve, charge, ship}
}

func report(result protocol.Result) {
	fmt.Println(result.ID, result.Outcome)
	if result.Reason != nil {
		fmt.Println("  why:", result.Reason)
	}
	for _, step := range result.Steps {
		line := fmt.Sprintf("  %-8s %s", step.Name, step.State)
		if step.State == protocol.StateCompleted {
			line += fmt.Sprintf(" on try %d: %s", step.Failures+1, step.Result)
		}
		fmt.Println(line)
	}
}
