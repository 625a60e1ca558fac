// Transfer moves money between two banks, each with a database of its own, in one two-phase
// commit: both change, or neither does.
//
// SQLite cannot prepare a transaction, so the debit is a try that is confirmed or cancelled,
// and the credit goes last and decides. On PostgreSQL or MySQL, both are plain operations.
//
//	go run ./examples/transfer
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func main() { local.Main(run) }

func run(ctx context.Context, d *local.Deployment) error {
	fileA, err := d.SQLite(ctx, "bank-a", schema+"INSERT INTO accounts VALUES ('alice', 100, 0)")
	if err != nil {
		return err
	}
	fileB, err := d.SQLite(ctx, "bank-b", schema+"INSERT INTO accounts VALUES ('bob', 100, 0)")
	if err != nil {
		return err
	}
	bankA := agent.New(d.Conn, "bank-a", fileA, agent.Config{})
	agent.Handle(bankA, "debit", hold).Reserve(settle, release)
	bankB := agent.New(d.Conn, "bank-b", fileB, agent.Config{})
	agent.Handle(bankB, "credit", credit)
	if err := d.Start(ctx, bankA, bankB); err != nil {
		return err
	}

	for _, transfer := range []struct {
		id, to string
		amount int
	}{
		{"pay-1", "bob", 30},
		{"pay-1", "bob", 30}, // The same id gives the first result, and moves nothing.
		{"pay-2", "bob", 500},
		{"pay-3", "carol", 10},
	} {
		result, err := d.Client.Commit(ctx, transfer.id,
			protocol.Call("bank-a", "debit", Posting{Account: "alice", Amount: transfer.amount}),
			protocol.Call("bank-b", "credit", Posting{Account: transfer.to, Amount: transfer.amount}))
		switch {
		case err == nil:
			fmt.Printf("%s: %d to %s committed\n", result.ID, transfer.amount, transfer.to)
		case errors.Is(err, protocol.ErrRolledBack):
			fmt.Printf("%s: %d to %s rolled back, %s\n", result.ID, transfer.amount, transfer.to, result.Reason)
		default:
			// After protocol.ErrUnknown, the same call again tells the outcome.
			return err
		}
		if err := errors.Join(printAccount(ctx, fileA), printAccount(ctx, fileB)); err != nil {
			return err
		}
	}
	return nil
}
