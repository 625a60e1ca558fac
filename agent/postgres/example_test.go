package postgres_test

import (
	"context"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
)

// This is a whole agent. It needs a coordinator, and PostgreSQL with max_prepared_transactions above zero.
func Example() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Fatal(err)
	}
	conn, err := nats.Connect(nats.DefaultURL, nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true))
	if err != nil {
		log.Fatal(err)
	}
	bank := agent.New(conn, "bank", postgres.New(pool), agent.Config{})
	agent.Handle(bank, "credit", func(ctx context.Context, tx pgx.Tx, cents int64) (struct{}, error) {
		_, err := tx.Exec(ctx, "UPDATE accounts SET balance = balance + $1 WHERE id = 1", cents)
		return struct{}{}, err
	})
	if err := bank.Run(ctx); err != nil {
		log.Fatal(err)
	}
}
