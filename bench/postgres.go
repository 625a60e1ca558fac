package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dbos-inc/dbos-transact-golang/dbos"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/internal/bench"
	"github.com/syncpoint-go/syncpoint/internal/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/rig"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// databases starts a server, and gives a pool for each of so many databases on it.
func databases(ctx context.Context, count, connections int, later func(func())) ([]*pgxpool.Pool, error) {
	server, err := dbtest.Start(ctx, dbtest.Config{Kind: dbtest.Postgres, Fsync: true})
	if err != nil {
		return nil, err
	}
	later(func() { _ = server.Stop() })
	pools := make([]*pgxpool.Pool, count)
	for i := range pools {
		dsn, err := server.NewDatabase(ctx)
		if err != nil {
			return nil, err
		}
		config, err := pgxpool.ParseConfig(dsn)
		if err != nil {
			return nil, err
		}
		config.MaxConns = int32(connections) //nolint:gosec // A few dozen.
		if pools[i], err = pgxpool.NewWithConfig(ctx, config); err != nil {
			return nil, err
		}
		later(pools[i].Close)
	}
	return pools, nil
}

func twoSteps(ctx dbos.Context, _ string) (string, error) {
	nothing := func(context.Context) (string, error) { return "", nil }
	if _, err := dbos.RunAsStep(ctx, nothing); err != nil {
		return "", err
	}
	return dbos.RunAsStep(ctx, nothing)
}

// againstDBOS runs the workflows in the callers' own process, with a connection for each caller.
func againstDBOS(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	pools, err := databases(ctx, 1, clients, later)
	if err != nil {
		return nil, nil, err
	}
	workflows, err := dbos.NewContext(ctx, dbos.Config{AppName: "bench", SystemDBPool: pools[0], Logger: logger})
	if err != nil {
		return nil, nil, err
	}
	dbos.RegisterWorkflow(workflows, twoSteps)
	if err := dbos.Launch(workflows); err != nil {
		return nil, nil, err
	}
	later(func() { _ = dbos.Shutdown(workflows, 5*time.Second) })
	d, err := deploy(ctx, clients, later, nil)
	return d.Saga, func(context.Context, int) error {
		handle, err := dbos.RunWorkflow(workflows, twoSteps, "")
		if err == nil {
			_, err = handle.GetResult()
		}
		return err
	}, err
}

type move struct {
	Account int `json:"account"`
	Amount  int `json:"amount"`
}

const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"

// againstBareLoop gives each client accounts of its own, so that neither side waits for locks.
func againstBareLoop(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	pools, err := databases(ctx, 2, clients, later)
	if err != nil {
		return nil, nil, err
	}
	d, err := deploy(ctx, clients, later, nil)
	if err != nil {
		return nil, nil, err
	}
	banks := []string{"bank-a", "bank-b"}
	for i, pool := range pools {
		if _, err := pool.Exec(ctx, "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint); INSERT INTO accounts SELECT n, 0 FROM generate_series(0, 9999) AS n"); err != nil {
			return nil, nil, err
		}
		if _, _, err := rig.AddAgent(ctx, d.Rig(), banks[i], postgres.New(pool), agent.Config{}, handleMove); err != nil {
			return nil, nil, err
		}
	}
	ours = func(ctx context.Context, client int) error {
		_, err := d.Client(client).Commit(ctx, "", protocol.Call(banks[0], "move", move{client, -1}), protocol.Call(banks[1], "move", move{client, 1}))
		return err
	}
	return ours, func(ctx context.Context, client int) error {
		return bareTransfer(context.WithoutCancel(ctx), pools, client)
	}, nil
}

func handleMove(a *agent.Agent[pgx.Tx]) {
	agent.Handle(a, "move", func(ctx context.Context, tx pgx.Tx, in move) (struct{}, error) {
		_, err := tx.Exec(ctx, update, in.Amount, in.Account)
		return struct{}{}, err
	})
}

// bareTransfer is two-phase commit with no coordinator, no journal and no way to recover.
func bareTransfer(ctx context.Context, pools []*pgxpool.Pool, client int) error {
	var conns []*pgxpool.Conn
	var failed error
	exec := func(conn *pgxpool.Conn, sql string, args ...any) {
		_, err := conn.Exec(ctx, sql, args...)
		failed = errors.Join(failed, err)
	}
	for i, pool := range pools {
		conn, err := pool.Acquire(ctx)
		if err != nil {
			return err
		}
		defer conn.Release()
		conns = append(conns, conn)
		exec(conn, "BEGIN")
		exec(conn, update, 2*i-1, client)
		exec(conn, fmt.Sprintf("PREPARE TRANSACTION 'bare-%d-%d'", client, i))
	}
	for i, conn := range conns {
		exec(conn, fmt.Sprintf("COMMIT PREPARED 'bare-%d-%d'", client, i))
	}
	return failed
}
