package main

import (
	"context"
	"time"

	"github.com/dbos-inc/dbos-transact-golang/dbos"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

// databases starts a server with count databases, and returns a pool for each.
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

func againstDBOS(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	if theirs, err = startDBOS(ctx, clients, later); err != nil {
		return nil, nil, err
	}
	d, err := deploy(ctx, clients, later, nil)
	return d.Saga, theirs, err
}

// startDBOS runs the workflows in the callers' own process, with a connection for each caller.
func startDBOS(ctx context.Context, clients int, later func(func())) (bench.Operation, error) {
	pools, err := databases(ctx, 1, clients, later)
	if err != nil {
		return nil, err
	}
	workflows, err := dbos.NewContext(ctx, dbos.Config{AppName: "bench", SystemDBPool: pools[0], Logger: logger})
	if err != nil {
		return nil, err
	}
	dbos.RegisterWorkflow(workflows, twoSteps)
	if err := dbos.Launch(workflows); err != nil {
		return nil, err
	}
	later(func() { _ = dbos.Shutdown(workflows, 5*time.Second) })
	return func(context.Context, int) error {
		handle, err := dbos.RunWorkflow(workflows, twoSteps, "")
		if err == nil {
			_, err = handle.GetResult()
		}
		return err
	}, nil
}
