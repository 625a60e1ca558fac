package setups_test

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"database/sql"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// standbyWorld has the bank "a" on a PostgreSQL with a synchronous standby, and "b" in memory.
type standbyWorld struct {
	*testenv.Env
	server *dbtest.Server
	store  Store
	a, b   *Bank
}

// exposeCommits cancels each wait for the standby, as a deadline or an administrator would, until the
// function that it returns is called. That gives the number so far.
func (w standbyWorld) exposeCommits(t *testing.T) (cancelled func() int, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var mu sync.Mutex
	var loop sync.WaitGroup
	count := 0
	loop.Go(func() {
		for ticks := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-ticks {
			n := number(t, w.store.DB, "SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
			mu.Lock()
			count += max(0, n)
			mu.Unlock()
		}
	})
	stop = func() {
		cancel()
		loop.Wait()
	}
	t.Cleanup(stop)
	return func() int {
		mu.Lock()
		defer mu.Unlock()
		return count
	}, stop
}

// Each way to move 30 from a to b stops the standby just before a's deciding commit.
var waysToCommit = map[string]func(ctx context.Context, t *testing.T, w standbyWorld, stopStandby Hook) (protocol.Result, error){
	"last agent": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.a.On("move", stop)
		options := protocol.Options{LastAgent: "a", Timeout: protocol.Duration(time.Second)}
		return w.Client().Submit(ctx, protocol.Transaction{
			ID: "t", Branches: []protocol.Branch{w.a.Move(-30), w.b.Move(30)}, Options: options,
		})
	},
	"branch": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.a.On("move", stop)
		return w.Client().Commit(ctx, "t", w.a.Move(-30), w.b.Move(30))
	},
	"second wave": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.b.On("move", stop)
		options := protocol.Options{LastAgent: "b"}
		return w.Client().Submit(ctx, protocol.Transaction{
			ID: "t", Branches: []protocol.Branch{w.a.Move(-30), w.b.Move(30)}, Options: options,
		})
	},
	"try": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.a.On("reserve", stop)
		return w.Client().Commit(ctx, "t", w.a.Call("reserve", -30), w.b.Move(30))
	},
	"step": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.a.On("move", stop)
		return w.Client().Submit(ctx, protocol.Transaction{
			ID: "t", Steps: []protocol.Step{w.a.Move(-30).As("debit"), w.b.Move(30).As("credit")},
		})
	},
	"steps that share a transaction": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		// The first runs alone, and the others gather behind it.
		w.a.On("batched", func(ctx context.Context, in Move) error {
			if in.Amount == 0 {
				return nil
			}
			return stop(ctx, in)
		})
		steps := []protocol.Step{w.b.Move(30).As("credit")}
		for i, amount := range []int64{0, -10, -10, -10} {
			steps = append(steps, w.a.Call("batched", amount).As(fmt.Sprint("debit-", i)))
			steps[i+1].After = []string{"credit"}
		}
		return w.Client().Saga(ctx, "t", steps...)
	},
	"compensation": func(ctx context.Context, _ *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.a.On("compensate", stop)
		return w.Client().Submit(ctx, protocol.Transaction{
			ID: "t", Steps: []protocol.Step{w.a.Move(-30).As("debit"), w.b.Move(-5000).As("refused")},
		})
	},
	"own transaction": func(ctx context.Context, t *testing.T, w standbyWorld, stop Hook) (protocol.Result, error) {
		w.b.On("move", stop)
		credit := protocol.Transaction{ID: "t", Branches: []protocol.Branch{w.b.Move(30)}}
		return w.Client().SubmitWith(ctx, credit, postgres.LastAgentSQL(debit(t, w.store.DB), "a"))
	},
}

func debit(t *testing.T, db *sql.DB) *sql.Tx {
	tx, err := db.BeginTx(t.Context(), nil)
	if err == nil {
		_, err = tx.ExecContext(t.Context(), "UPDATE accounts SET balance = balance - 30 WHERE id = 1")
	}
	if err != nil {
		t.Error(err)
	}
	return tx
}

func TestCommitThatTheStandbyLacksIsNotReported(t *testing.T) {
	t.Parallel()
	loseTheStandby(t, Postgres)
}

func TestCommitThroughDatabaseSQLThatTheStandbyLacksIsNotReported(t *testing.T) {
	t.Parallel()
	loseTheStandby(t, PostgresSQL)
}

func loseTheStandby(t *testing.T, kind Kind) {
	for name, move := range waysToCommit {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := dbtest.Private(t, dbtest.Postgres, dbtest.KeepWAL)
			standby, err := server.AddStandby(Context(t))
			Succeeds(t, err)
			// These defaults would skip the wait, and hide its warning.
			store := NewStoreAt(t, kind, server.Database(t)+"&synchronous_commit=local&client_min_messages=error")
			env := NewUntraced(t, coordinator.Config{Logger: Quiet})
			w := standbyWorld{env, server, store, store.Serve(env, "a", agent.Config{}), New(t, env, "b")}
			cancelled, stopExposing := w.exposeCommits(t)
			var once sync.Once
			ctx := Context(t)
			answer := Go(func() (protocol.Result, error) {
				return move(ctx, t, w, func(context.Context, Move) error {
					once.Do(standby.Kill)
					return nil
				})
			})
			env.Eventually("the commit has shown, and was asked about", func() bool { return cancelled() >= 3 || len(answer) > 0 })
			if len(answer) > 0 {
				t.Fatalf("with the standby away, the caller was told %s", (<-answer).Outcome)
			}
			stopExposing()
			Succeeds(t, server.FailOver(ctx))

			moved := int64(0)
			if got := <-answer; got.Err == nil {
				moved = 30
			} else if got.Outcome != protocol.RolledBack && got.Outcome != protocol.Compensated {
				t.Fatal(got.Err)
			}
			w.a.Settles(-moved)
			w.b.Settles(moved)
		})
	}
}

func TestOwnTransactionIsFlushedWhereTheDefaultIsNot(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.Postgres, "--synchronous_commit=off", "--wal_writer_delay=10s")
	store := NewStoreAt(t, Postgres, server.Database(t))
	env := NewUntraced(t, coordinator.Config{Logger: Quiet})
	shop, b := store.Serve(env, "shop", agent.Config{}), New(t, env, "b")
	for i := range 5 {
		work := protocol.Transaction{ID: fmt.Sprint("t", i), Branches: []protocol.Branch{b.Move(30)}}
		Got(env.Client().SubmitWith(Context(t), work, postgres.LastAgentSQL(debit(t, store.DB), "shop"))).Is(t, protocol.Committed)
	}
	Succeeds(t, server.Restart(Context(t)))
	shop.Settles(-150)
	b.Settles(150)
}

func TestOwnSQLiteTransactionThatDoesNotSyncIsLeftToTheResolverOrRefused(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "bank.db")
	store := NewStoreAt(t, SQLite, path)
	env := NewUntraced(t, coordinator.Config{})
	shop, b := store.Serve(env, "shop", agent.Config{}), New(t, env, "b")
	submit := func(level string) Answer {
		db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(5000)&_pragma=synchronous("+level+")")
		Succeeds(t, err)
		defer func() { _ = db.Close() }()
		credit := protocol.Transaction{ID: level, Branches: []protocol.Branch{b.Move(30)}}
		return Got(env.Client().SubmitWith(Context(t), credit, sqlite.LastAgent(debit(t, db), "shop")))
	}
	tap := NewTap(t, env)
	submit("FULL").Is(t, protocol.Committed)
	Equal(t, "records of the resolver after a commit that syncs", tap.Kinds("shop"), "")
	submit("NORMAL").Is(t, protocol.Committed)
	Equal(t, "records of the resolver after one that does not", tap.Kinds("shop"), "ask ack")
	Fails(t, submit("OFF").Err, protocol.ErrRolledBack, "synchronous = OFF")
	shop.Settles(-60)
	b.Settles(60)
}
