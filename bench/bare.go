package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
)

type move struct {
	Account int `json:"account"`
	Amount  int `json:"amount"`
}

const (
	update      = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"
	bareClients = 32
)

var banks = []string{"bank-a", "bank-b"}

func openBanks(ctx context.Context, later func(func())) ([]*pgxpool.Pool, error) {
	pools, err := databases(ctx, len(banks), bareClients, later)
	for i := 0; i < len(pools) && err == nil; i++ {
		_, err = pools[i].Exec(ctx, fmt.Sprintf("CREATE TABLE accounts (id int PRIMARY KEY, balance bigint); "+
			"INSERT INTO accounts SELECT n, 0 FROM generate_series(0, %d) AS n", accounts))
	}
	return pools, err
}

// bare is the same transfer with no coordinator, no journal and no way to recover. As pgbench does by default, it
// sends each statement as text, and waits for its answer.
func (a *apart) bare(prepares bool, pick rows) bench.Operation {
	return func(ctx context.Context, client int) (failed error) {
		ctx = context.WithoutCancel(ctx)
		var conns []*pgxpool.Conn
		exec := func(i int, format string, args ...any) {
			failed = errors.Join(failed, conns[i].Conn().PgConn().Exec(ctx, fmt.Sprintf(format, args...)).Close())
		}
		amount := 1 + rand.IntN(100) //nolint:gosec // It is only an argument.
		for i, pool := range a.pools {
			conn, err := pool.Acquire(ctx)
			if err != nil {
				return err
			}
			defer conn.Release()
			conns = append(conns, conn)
			exec(i, "BEGIN")
			exec(i, "UPDATE accounts SET balance = balance + %d WHERE id = %d", (2*i-1)*amount, pick())
			if prepares {
				exec(i, "PREPARE TRANSACTION 'bare-%d-%d'", client, i)
			} else {
				exec(i, "COMMIT")
			}
		}
		for i := 0; i < len(conns) && prepares; i++ {
			exec(i, "COMMIT PREPARED 'bare-%d-%d'", client, i)
		}
		return failed
	}
}
