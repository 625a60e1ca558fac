package commitment_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// shop is an initiator with a database of its own, on which the agent "own" is the resolver.
type shop struct {
	*testenv.Env
	remote, own *Bank
	db          *sql.DB
	wrap        func(*sql.Tx, string) resource.LastAgent
}

func onEachOwnDatabase(t *testing.T, config coordinator.Config, test func(t *testing.T, s shop)) {
	t.Parallel()
	for kind, wrap := range map[Kind]func(*sql.Tx, string) resource.LastAgent{
		Postgres: postgres.LastAgentSQL, MariaDB: mysql.LastAgent, SQLite: sqlite.LastAgent,
	} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			store := NewStore(t, kind)
			env := NewUntraced(t, config)
			test(t, shop{Env: env, remote: New(t, env, "remote"), own: store.Serve(env, "own", agent.Config{}), db: store.DB, wrap: wrap})
		})
	}
}

// credit opens a transaction of the initiator's that adds 30.
func (s shop) credit(t *testing.T, resolver string) resource.LastAgent {
	t.Helper()
	tx, err := s.db.BeginTx(t.Context(), nil)
	Succeeds(t, err)
	_, err = tx.ExecContext(t.Context(), "UPDATE accounts SET balance = balance + 30 WHERE id = 1")
	Succeeds(t, err)
	return s.wrap(tx, resolver)
}

func (s shop) debit(amount int64) protocol.Transaction {
	return protocol.Transaction{ID: "t", Branches: []protocol.Branch{s.remote.Move(-amount)}}
}

func (s shop) settles(moved int64) {
	s.remote.Settles(-moved)
	s.own.Settles(moved)
}

// around is a last agent with something done before and after its decision.
type around struct {
	resource.LastAgent
	before, after func()
}

func (a around) Decide(ctx context.Context, handoff resource.Handoff) (protocol.Outcome, error) {
	if a.before != nil {
		a.before()
	}
	if a.after != nil {
		defer a.after()
	}
	return a.LastAgent.Decide(ctx, handoff)
}

func TestOwnTransactionCommitsFirstWhenAllVotedYesAndOnlyOnce(t *testing.T) {
	onEachOwnDatabase(t, coordinator.Config{}, func(t *testing.T, s shop) {
		last := around{LastAgent: s.credit(t, "own"), after: func() {
			Equal(t, "changes just after the decision", [2]int64{s.remote.Change(1), s.own.Change(1)}, [2]int64{0, 30})
		}}
		Got(s.Client().SubmitWith(Context(t), s.debit(30), last)).Is(t, protocol.Committed)
		Got(s.Client().SubmitWith(Context(t), s.debit(30), s.credit(t, "own"))).Is(t, protocol.Committed)
		s.settles(30)
		Equal(t, "connections in use", s.db.Stats().InUse, 0)
	})
}

func TestOwnTransactionRollsBackAfterANoVote(t *testing.T) {
	onEachOwnDatabase(t, coordinator.Config{}, func(t *testing.T, s shop) {
		Got(s.Client().SubmitWith(Context(t), s.debit(5000), s.credit(t, "own"))).RolledBack(t, protocol.ReasonRefused)
		s.settles(0)
		Equal(t, "connections in use", s.db.Stats().InUse, 0)
	})
}

func TestAgentsRollBackWhenTheOwnTransactionRefuses(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.Postgres)
	store, ctx := NewStoreAt(t, Postgres, dsn), Context(t)
	env := NewUntraced(t, coordinator.Config{})
	s := shop{Env: env, remote: New(t, env, "remote"), own: store.Serve(env, "own", agent.Config{})}
	tx, err := Pool(t, dsn).Begin(ctx)
	Succeeds(t, err)
	_, err = tx.Exec(ctx, "CREATE TABLE once (n int UNIQUE DEFERRABLE INITIALLY DEFERRED); INSERT INTO once VALUES (1), (1)")
	Succeeds(t, err)
	got := Got(env.Client().SubmitWith(ctx, s.debit(30), postgres.LastAgent(tx, "own")))
	Fails(t, got.Err, protocol.ErrRolledBack, "duplicate key")
	s.settles(0)
}

func TestResolverAnswersForAnInitiatorThatDied(t *testing.T) {
	for name, moved := range map[string]int64{"before its commit": 0, "after its commit": 30} {
		t.Run(name, func(t *testing.T) {
			onEachOwnDatabase(t, coordinator.Config{}, func(t *testing.T, s shop) {
				initiator, local := s.AddInitiator(), s.credit(t, "own")
				last := around{LastAgent: local, after: initiator.Crash}
				if moved == 0 {
					last.before = func() { local.Rollback(t.Context()) }
				}
				_, err := initiator.SubmitWith(Context(t), s.debit(30), last)
				Equal(t, "the caller was told of a commit", err == nil, moved == 30)
				s.settles(moved)
			})
		})
	}
}

func TestInitiatorThatStalledUntilTheResolverAnsweredCannotCommit(t *testing.T) {
	// With this retention time, even the marker that barred it is gone when it wakes.
	onEachOwnDatabase(t, coordinator.Config{Retention: 2 * time.Second}, func(t *testing.T, s shop) {
		tx, err := s.db.BeginTx(t.Context(), &sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: false})
		Succeeds(t, err)
		isSQLite := tx.QueryRowContext(t.Context(), "SELECT 1 FROM accounts, (SELECT version()) AS v").Scan(new(int)) != nil
		if isSQLite {
			// There an open transaction keeps the resolver from writing at all.
			Succeeds(t, tx.Rollback())
		}
		last := &lateAgent{open: func() resource.LastAgent {
			s.remote.Settles(0)
			s.Eventually("the marker is swept", func() bool {
				var count int
				return s.db.QueryRowContext(t.Context(), "SELECT count(*) FROM syncpoint_markers").Scan(&count) == nil && count == 0
			})
			if isSQLite {
				return s.credit(t, "own")
			}
			_, err := tx.ExecContext(t.Context(), "UPDATE accounts SET balance = balance + 30 WHERE id = 1")
			Succeeds(t, err)
			return s.wrap(tx, "own")
		}}
		Got(s.Client().SubmitWith(Context(t), s.debit(30), last)).Is(t, protocol.RolledBack)
		s.settles(0)
	})
}

// lateAgent gets its transaction only when it is handed the decision.
type lateAgent struct{ open func() resource.LastAgent }

func (*lateAgent) Resolver() string         { return "own" }
func (*lateAgent) Rollback(context.Context) {}

func (l *lateAgent) Decide(ctx context.Context, handoff resource.Handoff) (protocol.Outcome, error) {
	return l.open().Decide(ctx, handoff)
}

func TestResolverMustBeKnownAndOnTheSameDatabase(t *testing.T) {
	onEachOwnDatabase(t, coordinator.Config{}, func(t *testing.T, s shop) {
		_, err := s.Client().SubmitWith(Context(t), s.debit(30), s.credit(t, "nobody"))
		Fails(t, err, protocol.ErrInvalid, "resolver", `unknown agent "nobody"`)
		_, err = s.Client().SubmitWith(Context(t), s.debit(30), s.credit(t, "remote"))
		Fails(t, err, protocol.ErrRolledBack, "has never run on this database")
		s.settles(0)
	})
}

func TestBlocksOwnTransactionEndsWithIt(t *testing.T) {
	onEachOwnDatabase(t, coordinator.Config{}, func(t *testing.T, s shop) {
		for _, failure := range []error{errBlock, nil} {
			_, err := s.Client().Do(Context(t), "", func(ctx context.Context, v *coordinator.Conversation) error {
				_, err := v.Call(ctx, s.remote.Move(-30))
				return errors.Join(err, v.SetLastAgent(s.credit(t, "own")), failure)
			})
			if !errors.Is(err, failure) {
				t.Fatalf("the error is %v, want %v", err, failure)
			}
		}
		s.settles(30)
	})
}

// stubborn is a last agent that commits even for a block that failed.
type stubborn struct{ resource.LastAgent }

func (s stubborn) Decide(ctx context.Context, handoff resource.Handoff) (protocol.Outcome, error) {
	handoff.Failure = nil
	return s.LastAgent.Decide(ctx, handoff)
}

func TestLocalLastAgentDecidesForAFailedBlockOnlyAfterAllVotedYes(t *testing.T) {
	onEachOwnDatabase(t, coordinator.Config{}, func(t *testing.T, s shop) {
		for _, amount := range []int64{5000, 30} {
			result, _ := s.Client().Do(Context(t), "", func(_ context.Context, v *coordinator.Conversation) error {
				return errors.Join(v.AtCommit(s.remote.Move(-amount)), v.SetLastAgent(stubborn{s.credit(t, "own")}), errBlock)
			})
			Equal(t, "committed", result.Outcome == protocol.Committed, amount == 30)
		}
		s.settles(30)
	})
}
