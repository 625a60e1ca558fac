package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
)

// Goods is what is reserved and shipped.
type Goods struct {
	SKU   string `json:"sku"`
	Count int    `json:"count"`
}

// Price is what reserved goods cost.
type Price struct {
	Cents int `json:"cents"`
}

// Charge is a payment by card.
type Charge struct {
	Card  string `json:"card"`
	Cents int    `json:"cents"`
}

const stockSchema = `
	CREATE TABLE stock (sku TEXT PRIMARY KEY, free INTEGER NOT NULL, cents INTEGER NOT NULL);
	INSERT INTO stock VALUES ('lamp', 10, 450)`

// stockAgent works in a database, so a step and its compensation each take effect once,
// with no code for that here.
func stockAgent(conn *nats.Conn, file *sqlite.Resource) *agent.Agent[sqlite.Tx] {
	stock := agent.New(conn, "stock", file, agent.Config{})
	agent.Handle(stock, "reserve", reserve).Compensate(release)
	return stock
}

func reserve(ctx context.Context, tx sqlite.Tx, in Goods) (Price, error) {
	var price Price
	err := tx.QueryRowContext(ctx, "UPDATE stock SET free = free - ?1 WHERE sku = ?2 AND free >= ?1 RETURNING cents * ?1",
		in.Count, in.SKU).Scan(&price.Cents)
	if errors.Is(err, sql.ErrNoRows) {
		return price, agent.Refuse("%s is sold out", in.SKU)
	}
	return price, err
}

func release(ctx context.Context, tx sqlite.Tx, in Goods, _ Price) error {
	_, err := tx.ExecContext(ctx, "UPDATE stock SET free = free + ? WHERE sku = ?", in.Count, in.SKU)
	return err
}

// paymentsAgent stands for an outside service. Its handler may run more than once, so a real
// one passes agent.IdempotencyKey(ctx) to the provider.
func paymentsAgent(conn *nats.Conn) *agent.Agent[external.NoTx] {
	payments := agent.New(conn, "payments", external.New(0), agent.Config{})
	agent.Handle(payments, "charge", func(_ context.Context, _ external.NoTx, in Charge) (string, error) {
		if in.Card == "expired" {
			// A refusal is final, and starts compensation.
			return "", agent.Refuse("the card has expired")
		}
		return fmt.Sprintf("paid %d cents", in.Cents), nil
	})
	return payments
}

// courierAgent stands for an outside service that fails at first.
func courierAgent(conn *nats.Conn) *agent.Agent[external.NoTx] {
	courier := agent.New(conn, "courier", external.New(0), agent.Config{})
	var calls atomic.Int64
	agent.Handle(courier, "ship", func(context.Context, external.NoTx, Goods) (string, error) {
		if calls.Add(1) == 1 {
			// An ordinary error is retried.
			return "", errors.New("the courier does not answer")
		}
		return "parcel 7", nil
	})
	return courier
}
