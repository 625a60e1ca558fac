package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/protocol"
)

type move struct {
	Account int `json:"account"`
	Amount  int `json:"amount"`
}

const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"

var banks = []string{"bank-a", "bank-b"}

// openBanks gives each client accounts of its own, so that neither side waits for locks.
func openBanks(ctx context.Context, clients int, later func(func())) (pools []*pgxpool.Pool, bare bench.Operation, err error) {
	if pools, err = databases(ctx, len(banks), clients, later); err != nil {
		return nil, nil, err
	}
	for _, pool := range pools {
		if _, err := pool.Exec(ctx, "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint); INSERT INTO accounts SELECT n, 0 FROM generate_series(0, 9999) AS n"); err != nil {
			return nil, nil, err
		}
	}
	return pools, func(ctx context.Context, client int) error {
		return bareTransfer(context.WithoutCancel(ctx), pools, client)
	}, nil
}

func againstBareLoop(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	pools, bare, err := openBanks(ctx, clients, later)
	if err != nil {
		return nil, nil, err
	}
	d, err := deploy(ctx, clients, later, nil)
	if err != nil {
		return nil, nil, err
	}
	for i, pool := range pools {
		if _, _, err := rig.AddAgent(ctx, d.Rig(), banks[i], postgres.New(pool), agent.Config{}, handleMove); err != nil {
			return nil, nil, err
		}
	}
	return func(ctx context.Context, client int) error {
		_, err := d.Client(client).Commit(ctx, "", protocol.Call(banks[0], "move", move{client, -1}), protocol.Call(banks[1], "move", move{client, 1}))
		return err
	}, bare, nil
}

// markersAgainstBareLoop calls the resources as their agents would. It shows what claims and markers
// cost, and so bounds what any coordinator could reach with them.
func markersAgainstBareLoop(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	pools, bare, err := openBanks(ctx, clients, later)
	if err != nil {
		return nil, nil, err
	}
	stores := make([]*postgres.Resource, len(pools))
	for i, pool := range pools {
		stores[i] = postgres.New(pool)
		if _, err := stores[i].Open(ctx, resource.Owner{Namespace: "bench", Agent: banks[i]}); err != nil {
			return nil, nil, err
		}
		later(func() { _ = stores[i].Close() })
	}
	return func(ctx context.Context, client int) error { return markedTransfer(ctx, stores, client) }, bare, nil
}

func markedTransfer(ctx context.Context, stores []*postgres.Resource, client int) error {
	attempt := uuid.Must(uuid.NewV7()).String()
	key := func(i int) protocol.BranchKey {
		return protocol.BranchKey{Journal: "0123456789abcdef", Attempt: attempt, Branch: strconv.Itoa(i)}
	}
	for i, store := range stores {
		session, err := store.Begin(ctx, resource.Claim{Key: key(i), LockWait: time.Second})
		if err != nil {
			return err
		}
		_, err = session.Tx().Exec(ctx, update, 2*i-1, client)
		if err := errors.Join(err, session.Prepare(ctx, resource.Marker{State: resource.StateCommitted})); err != nil {
			return err
		}
	}
	var failed error
	for i, store := range stores {
		failed = errors.Join(failed, store.Finish(ctx, key(i), true))
	}
	return failed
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
