package mysql_test

import (
	"context"
	"log"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
)

// This is a whole agent. It needs a coordinator, and MySQL or MariaDB.
func Example() {
	ctx := context.Background()
	database, err := mysql.Open(os.Getenv("DATABASE_DSN"))
	if err != nil {
		log.Fatal(err)
	}
	conn, err := nats.Connect(nats.DefaultURL, nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true))
	if err != nil {
		log.Fatal(err)
	}
	bank := agent.New(conn, "bank", database, agent.Config{})
	agent.Handle(bank, "credit", func(ctx context.Context, tx mysql.Tx, cents int64) (struct{}, error) {
		_, err := tx.ExecContext(ctx, "UPDATE accounts SET balance = balance + ? WHERE id = 1", cents)
		return struct{}{}, err
	})
	if err := bank.Run(ctx); err != nil {
		log.Fatal(err)
	}
}
