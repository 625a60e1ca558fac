package demo

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
)

const (
	openingBalance = 100
	// linkTimeout is below JetStream's wait for an acknowledgement, so that the coordinator
	// notices a cut link before the lost message is delivered again.
	linkTimeout = 1500 * time.Millisecond
)

// world is the deployment that the scenes play in.
type world struct {
	rig *rig.Rig
	// ledgers are pools on the banks' files, apart from the agents' own connections.
	ledgers []*sql.DB
	bankA   *rig.Participant
	// cutAtHandoff makes the next credit cut bank-a's link. The last agent works only when
	// all votes are in, and before any commit is sent, which is the moment of doubt.
	cutAtHandoff atomic.Bool
}

// posting is the input of every operation.
type posting struct {
	Account string `json:"account"`
	Amount  int    `json:"amount"`
}

type nothing struct{}

func (w *world) start(ctx context.Context, dir string) error {
	// The warnings about the cut link would only repeat what the timeline shows.
	started, err := rig.New(ctx, dir, "", coordinator.Config{LinkTimeout: linkTimeout, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	w.rig = started
	if w.bankA, err = w.addBank(ctx, dir, "bank-a", "alice", func(a *agent.Agent[sqlite.Tx]) {
		agent.Handle(a, "debit", hold).Reserve(settle, release)
		agent.Handle(a, "withdraw", withdraw).Compensate(refund)
	}); err != nil {
		return err
	}
	if _, err = w.addBank(ctx, dir, "bank-b", "bob", func(a *agent.Agent[sqlite.Tx]) {
		agent.Handle(a, "credit", w.credit).Compensate(takeBack)
	}); err != nil {
		return err
	}
	// A try always counts as a change, so the read-only voter needs a resource that can prepare.
	limits := memory.NewStore()
	limits.Set("alice", 50)
	_, _, err = rig.AddAgent(ctx, w.rig, "limits", memory.New(limits), agent.Config{}, func(a *agent.Agent[*memory.Tx]) {
		agent.Handle(a, "check", checkLimit)
	})
	return err
}

func (w *world) addBank(ctx context.Context, dir, name, customer string, setup func(*agent.Agent[sqlite.Tx])) (*rig.Participant, error) {
	file, err := sqlite.Open(filepath.Join(dir, name+".db"))
	if err != nil {
		return nil, err
	}
	w.ledgers = append(w.ledgers, file.DB())
	if _, err := file.DB().ExecContext(ctx, `
		CREATE TABLE accounts (name TEXT PRIMARY KEY, balance INTEGER NOT NULL, held INTEGER NOT NULL DEFAULT 0);
		INSERT INTO accounts (name, balance) VALUES (?, ?)`, customer, openingBalance); err != nil {
		return nil, err
	}
	// A patient agent leaves the resync to the coordinator, whose timeline is the one on show.
	_, participant, err := rig.AddAgent(ctx, w.rig, name, file, agent.Config{LinkTimeout: 4 * linkTimeout}, setup)
	return participant, err
}

func (w *world) close() error {
	var err error
	if w.rig != nil {
		err = w.rig.Close()
	}
	for _, ledger := range w.ledgers {
		err = errors.Join(err, ledger.Close())
	}
	return err
}

func hold(ctx context.Context, tx sqlite.Tx, in posting) (nothing, error) {
	var left int
	err := tx.QueryRowContext(ctx, "UPDATE accounts SET balance = balance - ?1, held = held + ?1 WHERE name = ?2 RETURNING balance",
		in.Amount, in.Account).Scan(&left)
	if err == nil && left < 0 {
		err = agent.Refuse("%s has only %d", in.Account, left+in.Amount)
	}
	return nothing{}, err
}

func settle(ctx context.Context, tx sqlite.Tx, in posting, _ nothing) error {
	_, err := tx.ExecContext(ctx, "UPDATE accounts SET held = held - ? WHERE name = ?", in.Amount, in.Account)
	return err
}

func release(ctx context.Context, tx sqlite.Tx, in posting, _ nothing) error {
	_, err := tx.ExecContext(ctx, "UPDATE accounts SET balance = balance + ?1, held = held - ?1 WHERE name = ?2", in.Amount, in.Account)
	return err
}

func (w *world) credit(ctx context.Context, tx sqlite.Tx, in posting) (nothing, error) {
	if w.cutAtHandoff.Swap(false) {
		w.bankA.Cut()
	}
	return nothing{}, add(ctx, tx, in.Account, in.Amount)
}

func takeBack(ctx context.Context, tx sqlite.Tx, in posting, _ nothing) error {
	return add(ctx, tx, in.Account, -in.Amount)
}

func withdraw(ctx context.Context, tx sqlite.Tx, in posting) (nothing, error) {
	return nothing{}, add(ctx, tx, in.Account, -in.Amount)
}

func refund(ctx context.Context, tx sqlite.Tx, in posting, _ nothing) error {
	return add(ctx, tx, in.Account, in.Amount)
}

func add(ctx context.Context, tx sqlite.Tx, name string, amount int) error {
	var balance int
	err := tx.QueryRowContext(ctx, "UPDATE accounts SET balance = balance + ? WHERE name = ? RETURNING balance",
		amount, name).Scan(&balance)
	switch {
	case errors.Is(err, sql.ErrNoRows):
		return agent.Refuse("no such account")
	case err == nil && balance < 0:
		return agent.Refuse("%s has only %d", name, balance-amount)
	}
	return err
}

func checkLimit(_ context.Context, tx *memory.Tx, in posting) (nothing, error) {
	if limit := tx.Get(in.Account); int64(in.Amount) > limit {
		return nothing{}, agent.Refuse("%d is over the limit of %d", in.Amount, limit)
	}
	return nothing{}, nil
}

// account is a row of a bank's file.
type account struct {
	name          string
	balance, held int
}

func (w *world) accounts(ctx context.Context) ([]account, error) {
	accounts := make([]account, len(w.ledgers))
	for i, ledger := range w.ledgers {
		a := &accounts[i]
		if err := ledger.QueryRowContext(ctx, "SELECT name, balance, held FROM accounts").Scan(&a.name, &a.balance, &a.held); err != nil {
			return nil, err
		}
	}
	return accounts, nil
}
