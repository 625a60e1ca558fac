package typescript

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// site has the agent "counter", whose replicas are in TypeScript or Go, and the Go agent "other" on a database of its own.
type site struct {
	*testenv.Env
	t              *testing.T
	node           *proctest.Process
	counter, other *pgxpool.Pool
}

type change struct {
	Key    string `json:"key"`
	Amount int64  `json:"amount"`
}

type total struct {
	Total int64 `json:"total"`
}

func newSite(t *testing.T, dsn string) *site {
	t.Helper()
	program := sdk(t, "build/test/process.js")
	s := &site{Env: testenv.NewWith(t, coordinator.Config{Shards: 2, Logger: Quiet}), t: t}
	s.counter, s.other = counters(t, dsn), counters(t, dbtest.Database(t, dbtest.Postgres))
	s.node = deploy(t, proctest.Commands{}, "NATS_URL="+s.URL(), "DATABASE_URL="+dsn).Command("counter", "node", program)
	s.startGo("other", s.other)
	return s
}

func (s *site) startNode(env ...string) {
	s.t.Helper()
	Succeeds(s.t, s.node.Start(env...))
	untilSays(s.t, s.node.Output, "ready")
}

func (s *site) nodeIsKilled() {
	s.t.Helper()
	status, err := s.node.Wait(Context(s.t))
	Succeeds(s.t, err)
	Equal(s.t, "the exit status", status, proctest.Killed)
}

func addTo(ctx context.Context, tx pgx.Tx, c change) (sum total, err error) {
	const upsert = "INSERT INTO counters AS stored VALUES ($1, $2) ON CONFLICT (name) " +
		"DO UPDATE SET total = stored.total + $2 RETURNING total"
	err = tx.QueryRow(ctx, upsert, c.Key, c.Amount).Scan(&sum.Total)
	return sum, err
}

func (s *site) startGo(name string, pool *pgxpool.Pool) *testenv.Participant {
	a := testenv.Agent(s.Env, name, postgres.New(pool))
	agent.Handle(a, "add", addTo).Compensate(func(ctx context.Context, tx pgx.Tx, c change, _ total) error {
		_, err := addTo(ctx, tx, change{c.Key, -c.Amount})
		return err
	})
	agent.Handle(a, "refuse", func(context.Context, pgx.Tx, change) (total, error) { return total{}, agent.Refuse("no") }).
		Compensate(func(context.Context, pgx.Tx, change, total) error { return nil })
	replicas := s.Replicas(name)
	return replicas[len(replicas)-1]
}

// amount is beyond what a number of JavaScript holds.
const amount = 1<<53 + 1

// way is a kind of transaction. It adds the amount under one key at both agents, or is refused by "other".
type way struct {
	lastAgent     string
	saga, refused bool
}

var (
	twoPhase    = way{lastAgent: protocol.NoLastAgent}
	rolledBack  = way{lastAgent: "other", refused: true}
	lastAgent   = way{lastAgent: "counter"}
	saga        = way{saga: true}
	compensated = way{saga: true, refused: true}
)

func (w way) transaction(id, key string) protocol.Transaction {
	ours, theirs := protocol.Call("counter", "add", change{key, amount}), protocol.Call("other", "add", change{key, amount})
	if w.refused {
		theirs.Op = "refuse"
	}
	if w.saga {
		return protocol.Transaction{ID: id, Steps: []protocol.Step{ours.As("counter"), theirs.As("other")}}
	}
	return protocol.Transaction{ID: id, Branches: []protocol.Branch{ours, theirs}, Options: protocol.Options{LastAgent: w.lastAgent}}
}

func (w way) outcome() protocol.Outcome {
	switch {
	case w.saga && w.refused:
		return protocol.Compensated
	case w.saga:
		return protocol.Completed
	case w.refused:
		return protocol.RolledBack
	}
	return protocol.Committed
}

func (s *site) submit(w way, id string) <-chan Answer {
	ctx := Context(s.t)
	return Go(func() (protocol.Result, error) { return s.Client().Submit(ctx, w.transaction(id, id)) })
}

// ends checks the outcome of a transaction that submit has started, and that it has taken effect once or not at all.
func (s *site) ends(w way, answer <-chan Answer) {
	s.t.Helper()
	result := Reaches(s.t, answer).Is(s.t, w.outcome())
	if w.refused {
		s.holds(result.ID, 0)
		return
	}
	returned, err := protocol.Value[total](result, "counter")
	Succeeds(s.t, err)
	Equal(s.t, "the result", returned.Total, amount)
	s.holds(result.ID, 1)
}

// number leaves no prepared statement on a connection that may be a pooler's.
func (s *site) number(pool *pgxpool.Pool, query string, args ...any) (n int64) {
	s.t.Helper()
	Succeeds(s.t, pool.QueryRow(Context(s.t), query, append([]any{pgx.QueryExecModeExec}, args...)...).Scan(&n))
	return n
}

// holds waits until nothing is prepared, and checks how often the amount was added under the key at each agent.
func (s *site) holds(key string, times int64) {
	s.t.Helper()
	for name, pool := range map[string]*pgxpool.Pool{"counter": s.counter, "other": s.other} {
		s.Eventually("nothing is prepared at "+name, func() bool {
			return s.number(pool, "SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()") == 0
		})
		Equal(s.t, key+" at "+name, s.number(pool, "SELECT coalesce(max(total), 0) FROM counters WHERE name = $1", key), times*amount)
	}
}
