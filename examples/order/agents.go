package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
)

const stockSchema = `
	CREATE TABLE stock (sku TEXT PRIMARY KEY, free INTEGER NOT NULL, cents INTEGER NOT NULL);
	INSERT INTO stock VALUES ('lamp', 10, 450), ('piano', 2, 320000)`

// services are the agents. In production each is a program of its own.
type services struct {
	stock                     *agent.Agent[sqlite.Tx]
	orders, payments, courier *agent.Agent[external.NoTx]
}

func (s services) serve() {
	agent.Host(s.orders, Place, place)
	// The stock is in a database, so a step and its compensation each take effect once, with no code for that here.
	agent.Serve(s.stock, Reserve, reserve).Compensate(release)
	agent.Serve(s.payments, Charge, charge)

	var calls atomic.Int64
	agent.Serve(s.courier, Ship, func(context.Context, external.NoTx, []Goods) (Parcel, error) {
		if calls.Add(1) == 1 {
			// An ordinary error is retried.
			return Parcel{}, errors.New("the courier does not answer")
		}
		return Parcel{Number: int(calls.Load())}, nil
	})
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

// charge stands for an outside service. It may run more than once, so a real one passes
// agent.IdempotencyKey(ctx) to the provider.
func charge(_ context.Context, _ external.NoTx, in Payment) (string, error) {
	if in.Card == "expired" {
		// A refusal is final.
		return "", agent.Refuse("the card has expired")
	}
	return fmt.Sprintf("paid %d cents", in.Cents), nil
}
