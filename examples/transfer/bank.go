package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
)

const schema = "CREATE TABLE accounts (name TEXT PRIMARY KEY, balance INTEGER NOT NULL, held INTEGER NOT NULL);"

// Posting is one side of a transfer.
type Posting struct {
	Account string `json:"account"`
	Amount  int    `json:"amount"`
}

func hold(ctx context.Context, tx sqlite.Tx, in Posting) (balance int, err error) {
	err = tx.QueryRowContext(ctx,
		"UPDATE accounts SET balance = balance - ?1, held = held + ?1 WHERE name = ?2 AND balance >= ?1 RETURNING balance",
		in.Amount, in.Account).Scan(&balance)
	if errors.Is(err, sql.ErrNoRows) {
		return 0, agent.Refuse("%s does not have %d", in.Account, in.Amount)
	}
	return balance, err
}

func settle(ctx context.Context, tx sqlite.Tx, in Posting, _ int) error {
	_, err := tx.ExecContext(ctx, "UPDATE accounts SET held = held - ? WHERE name = ?", in.Amount, in.Account)
	return err
}

func release(ctx context.Context, tx sqlite.Tx, in Posting, _ int) error {
	_, err := tx.ExecContext(ctx, "UPDATE accounts SET balance = balance + ?1, held = held - ?1 WHERE name = ?2", in.Amount, in.Account)
	return err
}

func credit(ctx context.Context, tx sqlite.Tx, in Posting) (balance int, err error) {
	err = tx.QueryRowContext(ctx, "UPDATE accounts SET balance = balance + ? WHERE name = ? RETURNING balance",
		in.Amount, in.Account).Scan(&balance)
	if errors.Is(err, sql.ErrNoRows) {
		return 0, agent.Refuse("%s has no account", in.Account)
	}
	return balance, err
}

func printAccount(ctx context.Context, file *sqlite.Resource) error {
	var name string
	var balance, held int
	if err := file.DB().QueryRowContext(ctx, "SELECT name, balance, held FROM accounts").Scan(&name, &balance, &held); err != nil {
		return err
	}
	fmt.Printf("  %s has %d, and %d on hold\n", name, balance, held)
	return nil
}
