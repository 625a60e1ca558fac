// Package banktest gives tests an agent with accounts, on any of the resources.
package banktest

import (
	"context"
	"sync"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// Opening is the balance with which each account starts. The accounts are 1 to Accounts.
const (
	Opening  = 1000
	Accounts = 8
)

// Confirmed and Cancelled are the accounts that count a bank's confirms, and its cancels and
// compensations.
const (
	Confirmed = Accounts - 1
	Cancelled = Accounts
)

// Move is the input of every operation.
type Move struct {
	Account int   `json:"account"`
	Amount  int64 `json:"amount,omitempty"`
}

// Bank is an agent with these operations:
//
//	move     adds the amount, refuses an overdraft, returns the balance; it has a compensation
//	batched  move, whose steps may share a transaction
//	final    move without a compensation
//	reserve  move as a try
//	read     returns the balance
type Bank struct {
	Name string
	// Balance reads an account, and Held counts the prepared transactions, from outside.
	Balance func(account int) int64
	Held    func() int
	// Offline is the bank's agent for an operator: on the same store, and not running.
	Offline func() Operator

	t       testing.TB
	env     *testenv.Env
	replica func(agent.Config)
	run     func(context.Context) error

	mu    sync.Mutex
	hooks map[string]Hook
	runs  map[string]int
}

// Operator is what an operator can do at an agent.
type Operator interface {
	InDoubt(ctx context.Context) ([]agent.Doubt, error)
	Force(ctx context.Context, attempt string, outcome protocol.Outcome, by string) error
}

// Hook runs inside an operation, after its change. Its error is the operation's.
type Hook func(ctx context.Context, in Move) error

// On sets the hook of an operation, or of "confirm", "cancel" or "compensate".
func (b *Bank) On(op string, hook Hook) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hooks[op] = hook
}

// Runs counts how often an operation has made its change, whether or not that was kept.
func (b *Bank) Runs(op string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.runs[op]
}

func (b *Bank) ran(ctx context.Context, op string, in Move) error {
	b.mu.Lock()
	b.runs[op]++
	hook := b.hooks[op]
	b.mu.Unlock()
	if hook == nil {
		return nil
	}
	return hook(ctx, in)
}

// Hold makes an operation wait after its change. Reached is closed when the first run waits.
func (b *Bank) Hold(op string) (reached <-chan struct{}, release func()) {
	entered, released := make(chan struct{}), make(chan struct{})
	enter := sync.OnceFunc(func() { close(entered) })
	b.On(op, func(ctx context.Context, _ Move) error {
		enter()
		select {
		case <-released:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	return entered, sync.OnceFunc(func() { close(released) })
}

// Call names an operation on account 1.
func (b *Bank) Call(op string, amount int64) protocol.Branch {
	return protocol.Call(b.Name, op, Move{Account: 1, Amount: amount})
}

// Move names a move on account 1.
func (b *Bank) Move(amount int64) protocol.Branch { return b.Call("move", amount) }

// Read names a read of account 1.
func (b *Bank) Read() protocol.Branch { return b.Call("read", 0) }

// Change is how far an account is from its opening balance.
func (b *Bank) Change(account int) int64 { return b.Balance(account) - Opening }

// Participant is the bank's first replica.
func (b *Bank) Participant() *testenv.Participant { return b.env.Participant(b.Name) }

// AddReplica starts another replica on the same store.
func (b *Bank) AddReplica(config agent.Config) *testenv.Participant {
	b.replica(config)
	replicas := b.env.Replicas(b.Name)
	return replicas[len(replicas)-1]
}

// Settles waits until nothing is held, and checks the change of account 1.
func (b *Bank) Settles(change int64) {
	b.t.Helper()
	b.env.Eventually(b.Name+" holds nothing", func() bool { return b.Held() == 0 })
	if got := b.Change(1); got != change {
		b.t.Errorf("the balance at %s has changed by %d, want %d", b.Name, got, change)
	}
}

// store is what differs between resources.
type store[Tx any] struct {
	open func() resource.Resource[Tx]
	add  func(ctx context.Context, tx Tx, account int, amount int64) (int64, error)
	read func(ctx context.Context, tx Tx, account int) (int64, error)
}

func start[Tx any](t testing.TB, env *testenv.Env, b *Bank, config agent.Config, s store[Tx]) *Bank {
	t.Helper()
	b.t, b.env, b.hooks, b.runs = t, env, map[string]Hook{}, map[string]int{}
	b.replica = func(config agent.Config) { install(b, testenv.AgentWith(env, b.Name, s.open(), config), s) }
	b.Offline = func() Operator { return install(b, agent.New(nil, b.Name, s.open(), agent.Config{}), s) }
	b.run = func(ctx context.Context) error {
		return install(b, agent.New(b.env.Conn(), b.Name, s.open(), config), s).Run(ctx)
	}
	if env != nil {
		b.replica(config)
	}
	return b
}

// Resume starts the agent of a store for which work is already waiting. Unlike one that testenv
// starts, it has its operations before it reads any.
func (s Store) Resume(env *testenv.Env, name string) *Bank {
	b := s.Serve(nil, name, agent.Config{Logger: Quiet})
	b.env = env
	ended := make(chan error, 1)
	go func() { ended <- b.run(b.t.Context()) }()
	b.t.Cleanup(func() { Succeeds(b.t, <-ended) })
	return b
}

func install[Tx any](b *Bank, a *agent.Agent[Tx], s store[Tx]) *agent.Agent[Tx] {
	move := func(op string) agent.Handler[Tx, Move, int64] {
		return func(ctx context.Context, tx Tx, in Move) (int64, error) {
			balance, err := s.add(ctx, tx, in.Account, in.Amount)
			if err != nil {
				return 0, err
			}
			if balance < 0 {
				return 0, agent.Refuse("insufficient funds")
			}
			return balance, b.ran(ctx, op, in)
		}
	}
	follow := func(op string, counter int, sign int64) agent.FollowUp[Tx, Move, int64] {
		return func(ctx context.Context, tx Tx, in Move, _ int64) error {
			if _, err := s.add(ctx, tx, in.Account, sign*in.Amount); err != nil {
				return err
			}
			if _, err := s.add(ctx, tx, counter, 1); err != nil {
				return err
			}
			return b.ran(ctx, op, in)
		}
	}
	agent.Handle(a, "move", move("move")).Compensate(follow("compensate", Cancelled, -1))
	agent.Handle(a, "batched", move("batched")).Compensate(follow("compensate", Cancelled, -1)).Batch()
	agent.Handle(a, "final", move("final"))
	agent.Handle(a, "reserve", move("reserve")).Reserve(follow("confirm", Confirmed, 0), follow("cancel", Cancelled, -1))
	agent.Handle(a, "read", func(ctx context.Context, tx Tx, in Move) (int64, error) {
		balance, err := s.read(ctx, tx, in.Account)
		if err != nil {
			return 0, err
		}
		return balance, b.ran(ctx, "read", in)
	})
	return a
}
