// Bank is the Go service of the example: an agent that takes payments from accounts in PostgreSQL.
package main

import (
	"context"
	"errors"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/tracing/otlp"
)

const schema = `CREATE TABLE IF NOT EXISTS accounts (name text PRIMARY KEY, cents bigint NOT NULL);
INSERT INTO accounts VALUES ('alice', 1000) ON CONFLICT DO NOTHING`

type payment struct {
	Account string `json:"account"`
	Cents   int64  `json:"cents"`
}

func debit(ctx context.Context, tx pgx.Tx, p payment) (left int64, err error) {
	err = tx.QueryRow(ctx, "UPDATE accounts SET cents = cents - $2 WHERE name = $1 AND cents >= $2 RETURNING cents",
		p.Account, p.Cents).Scan(&left)
	if errors.Is(err, pgx.ErrNoRows) {
		return 0, agent.Refuse("%s does not have %d cents", p.Account, p.Cents)
	}
	return left, err
}

func main() {
	if err := serve(); err != nil {
		log.Fatal(err)
	}
}

func serve() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer pool.Close()
	if _, err := pool.Exec(ctx, schema); err != nil {
		return err
	}
	conn, err := nats.Connect(os.Getenv("NATS_URL"), nats.MaxReconnects(-1))
	if err != nil {
		return err
	}
	defer conn.Close()
	flushSpans, err := otlp.Setup(ctx, "bank")
	if err != nil {
		return err
	}
	bank := agent.New(conn, "bank", postgres.New(pool), agent.Config{})
	agent.Handle(bank, "debit", debit)
	return errors.Join(bank.Run(ctx), flushSpans(ctx))
}
