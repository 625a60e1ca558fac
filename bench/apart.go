package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// apart is what users run: `coord serve`, two agents and PostgreSQL, each in processes of its own, and the callers in this one.
type apart struct {
	pools  []*pgxpool.Pool
	client *coordinator.Client
}

const (
	accounts = 100_000
	sessions = 16
)

// rows picks an account.
type rows func() int

func uniform() int { return 1 + rand.IntN(accounts-1) } //nolint:gosec // It only spreads the load.
func oneRow() int  { return 0 }

// skewed sends half of the work to 1% of the accounts, and a tenth of it to ten accounts.
func skewed() int {
	return 1 + rand.IntN([]int{10, 1000, 1000, 1000, 1000, accounts - 1}[min(5, rand.IntN(10))]) //nolint:gosec // The same.
}

const agentFile = `name: %s
postgres: %q
operations:
  move:
    sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account
    compensate: UPDATE accounts SET balance = balance - :amount WHERE id = :account
  batched:
    sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account
    compensate: UPDATE accounts SET balance = balance - :amount WHERE id = :account
    batch: true
`

func startApart(ctx context.Context, inGo bool, later func(func())) (*apart, error) {
	pools, err := openBanks(ctx, later)
	if err != nil {
		return nil, err
	}
	dir, err := tempDir(later)
	if err != nil {
		return nil, err
	}
	commands := proctest.Commands{Coord: filepath.Join(dir, "coord"), Agent: filepath.Join(dir, "agent")}
	if err := buildCommands(ctx, dir); err != nil {
		return nil, err
	}
	d, err := proctest.NewDeployment(ctx, commands, dir)
	if err != nil {
		return nil, err
	}
	later(d.Close)
	services := make([]*proctest.Process, 1+len(banks))
	services[0], err = d.Coordinator(ctx)
	self, selfErr := os.Executable()
	for i := 0; i < len(banks) && errors.Join(err, selfErr) == nil; i++ {
		dsn := pools[i].Config().ConnString()
		if inGo {
			services[i+1], err = d.Server(ctx, banks[i], self, "-agent", banks[i], "-dsn", dsn)
		} else {
			services[i+1], err = d.Agent(ctx, banks[i], fmt.Sprintf(agentFile, banks[i], dsn))
		}
	}
	if err = errors.Join(err, selfErr); err != nil {
		return nil, err
	}
	for _, p := range services {
		if err := errors.Join(p.Start(), p.WaitReady(ctx)); err != nil {
			return nil, err
		}
	}
	conn, err := process.Connect(d.URL(), "bench", logger)
	if err != nil {
		return nil, err
	}
	later(conn.Close)
	client, err := coordinator.NewClient(conn, coordinator.ClientConfig{})
	if err == nil {
		later(client.Close)
	}
	return &apart{pools: pools, client: client}, err
}

// serveBank is the process of an agent in Go.
func serveBank(ctx context.Context, name, dsn, address string) error {
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return err
	}
	config.MaxConns = sessions
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return err
	}
	conn, err := process.Connect(os.Getenv("NATS_URL"), name, logger)
	if err != nil {
		return err
	}
	bank := agent.New(conn, name, postgres.New(pool), agent.Config{Logger: logger})
	apply := func(ctx context.Context, tx pgx.Tx, in move) (struct{}, error) { //nolint:unparam // Every handler has a result.
		_, err := tx.Exec(ctx, update, in.Amount, in.Account)
		return struct{}{}, err
	}
	undo := func(ctx context.Context, tx pgx.Tx, in move, _ struct{}) error {
		_, err := apply(ctx, tx, move{in.Account, -in.Amount})
		return err
	}
	agent.Handle(bank, "move", apply).Compensate(undo)
	agent.Handle(bank, "batched", apply).Compensate(undo).Batch()
	go func() {
		_ = (&http.Server{Addr: address, Handler: process.Ready(bank.Ready), ReadHeaderTimeout: time.Second}).ListenAndServe()
	}()
	return bank.Run(ctx)
}

func transfer(op string, pick rows) []protocol.Branch {
	amount := 1 + rand.IntN(100) //nolint:gosec // It is only an argument.
	return []protocol.Branch{protocol.Call(banks[0], op, move{pick(), -amount}), protocol.Call(banks[1], op, move{pick(), amount})}
}

// twoPhase fails unless the transfer commits in the end, so a measurement also shows that none starves.
func (a *apart) twoPhase(pick rows) bench.Operation {
	return func(ctx context.Context, _ int) error {
		for {
			_, err := a.client.Commit(ctx, "", transfer("move", pick)...)
			if !errors.Is(err, protocol.ErrBusy) {
				return err
			}
			time.Sleep(time.Second)
		}
	}
}

func (a *apart) saga(op string, pick rows) bench.Operation {
	return func(ctx context.Context, _ int) error {
		calls := transfer(op, pick)
		_, err := a.client.Saga(ctx, "", calls[0].As("debit"), calls[1].As("credit"))
		return err
	}
}

// besideCrowd returns a function that runs crowd clients on one pair of rows. Their work is not counted.
func (a *apart) besideCrowd(crowd int) func(context.Context) (stop func() error) {
	return func(ctx context.Context) func() error {
		var stopped atomic.Bool
		var clients errgroup.Group
		for client := range crowd {
			clients.Go(func() (err error) {
				for err == nil && !stopped.Load() {
					err = a.twoPhase(oneRow)(ctx, client)
				}
				return err
			})
		}
		return func() error {
			stopped.Store(true)
			return clients.Wait()
		}
	}
}
