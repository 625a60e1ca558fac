package redis_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/redis"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// move takes an item from one count to another, and logs that for the order.
func move(ctx context.Context, tx *redis.Tx, order, from, to string) error {
	left, err := tx.HIncrBy(ctx, "stock", from, -1)
	if left < 0 {
		return agent.Refuse("nothing is %s", from)
	}
	return errors.Join(err, errOf(tx.HIncrBy(ctx, "stock", to, 1)), tx.RPush(ctx, "log:"+order, to))
}

func mover(to string) agent.Handler[*redis.Tx, string, bool] {
	return func(ctx context.Context, tx *redis.Tx, order string) (bool, error) {
		return true, move(ctx, tx, order, "free", to)
	}
}

func followUp(from, to string) agent.FollowUp[*redis.Tx, string, bool] {
	return func(ctx context.Context, tx *redis.Tx, order string, _ bool) error {
		return move(ctx, tx, order, from, to)
	}
}

// shop has two replicas of a stock agent on Redis, and a bank in memory that refuses to charge zero.
type shop struct {
	*testenv.Env
	t      *testing.T
	server *dbtest.RedisServer
	redis  *goredis.Client
	bank   *memory.Store
}

func newShop(t *testing.T, free int) *shop {
	s := &shop{t: t, server: dbtest.Redis(t), bank: memory.NewStore()}
	s.redis = connect(t, s.server.Addr())
	s.Env = testenv.New(t)
	do(t, s.redis, "HSET", "stock", "free", free)
	for range 2 {
		stock := testenv.Agent(s.Env, "stock", redis.New(s.redis, redis.Config{}))
		agent.Handle(stock, "sell", mover("sold")).Compensate(followUp("sold", "free"))
		agent.Handle(stock, "hold", mover("held")).Reserve(followUp("held", "sold"), followUp("held", "free"))
	}
	bank := testenv.Agent(s.Env, "bank", memory.New(s.bank))
	agent.Handle(bank, "charge", func(ctx context.Context, tx *memory.Tx, cents int64) (int64, error) {
		if cents == 0 {
			return 0, agent.Refuse("the card is declined")
		}
		return tx.Add(ctx, "takings", cents)
	})
	return s
}

func (s *shop) saga(order string, cents int) error {
	sell, charge := protocol.Call("stock", "sell", order).As("sell"), protocol.Call("bank", "charge", cents).As("charge")
	sell.Retry = protocol.Retry{Tries: 100, Max: protocol.Duration(200 * time.Millisecond)}
	charge.Pivot = true
	return errOf(s.Client().Saga(s.t.Context(), order, sell, charge))
}

func (s *shop) wantLog(order, want string) {
	s.t.Helper()
	s.Finished(order)
	wantEqual(s.t, "the log of "+order, fmt.Sprint(s.redis.LRange(s.t.Context(), "log:"+order, 0, -1).Val()), want)
}

func (s *shop) wantTotals(free, sold int64) {
	s.t.Helper()
	for name, want := range map[string]int64{"free": free, "held": 0, "sold": sold} {
		wantEqual(s.t, name, s.redis.HIncrBy(s.t.Context(), "stock", name, 0).Val(), want)
	}
	wantEqual(s.t, "the takings", s.bank.Get("takings"), sold)
}

func TestASagaCompletesOrIsCompensated(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	wantEqual(t, "a declined saga is compensated", errors.Is(s.saga("declined", 0), protocol.ErrCompensated), true)
	s.wantLog("declined", "[sold free]")
	must(t, s.saga("paid", 1))
	s.wantLog("paid", "[sold]")
	wantText(t, s.saga("late", 1), "nothing is free")
	s.wantLog("late", "[]")
	s.wantTotals(0, 1)
}

func TestATryIsConfirmedOrCancelledBesideAnotherBranch(t *testing.T) {
	t.Parallel()
	s := newShop(t, 2)
	must(t, errOf(s.Client().Commit(t.Context(), "paid", protocol.Call("stock", "hold", "paid"), protocol.Call("bank", "charge", 1))))
	s.wantLog("paid", "[held sold]")

	slow := testenv.Agent(s.Env, "slow", memory.New(memory.NewStore()))
	agent.Handle(slow, "refuse", func(ctx context.Context, _ *memory.Tx, _ int) (bool, error) {
		if s.redis.HGet(ctx, "stock", "held").Val() != "1" {
			return false, errors.New("the try has yet to commit")
		}
		return false, agent.Refuse("the card is declined")
	})
	declined := errOf(s.Client().Commit(t.Context(), "declined",
		protocol.Call("stock", "hold", "declined"), protocol.Call("slow", "refuse", 0)))
	wantText(t, declined, "declined")
	s.wantLog("declined", "[held free]")
	s.wantTotals(1, 1)
}

func TestRedisDecidesAsTheLastAgent(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	result, err := s.Client().Commit(t.Context(), "first", protocol.Call("stock", "sell", "first"), protocol.Call("bank", "charge", 1))
	must(t, err)
	wantEqual(t, "Redis is the last agent", result.Branches[0].LastAgent, true)
	s.wantLog("first", "[sold]")
	late := errOf(s.Client().Commit(t.Context(), "late", protocol.Call("stock", "sell", "late"), protocol.Call("bank", "charge", 1)))
	wantText(t, late, "nothing is free")
	s.wantLog("late", "[]")
	s.wantTotals(0, 1)
}

func TestManyStepsOnAHotKeySellExactlyTheStock(t *testing.T) {
	t.Parallel()
	const orders, free = 200, 150
	s := newShop(t, free)
	var group sync.WaitGroup
	var refused atomic.Int64
	for n := range orders {
		group.Go(func() {
			order := strconv.Itoa(n)
			result, err := s.Client().Saga(t.Context(), order, protocol.Call("stock", "sell", order).As("sell"))
			if err != nil && (result.Reason == nil || result.Reason.Code != protocol.ReasonRefused) {
				t.Errorf("order %s: %v", order, err)
			} else if err != nil {
				refused.Add(1)
			}
		})
	}
	group.Wait()
	wantEqual(t, "the refusals", refused.Load(), orders-free)
	wantEqual(t, "the items sold", s.redis.HGet(t.Context(), "stock", "sold").Val(), strconv.Itoa(free))
}

// A step that is starved of processor time while it holds a key makes the lock waits of others run out, and
// their reruns would count as deadlocks. So this test runs alone, and with no load from spans or repeated records.
func TestStepsThatTakeHotKeysInEveryOrderAllComplete(t *testing.T) {
	const accounts, transfers = 3, 600
	client := newClient(t)
	env := banktest.NewUntraced(t, coordinator.Config{LinkTimeout: 30 * time.Second, Lease: 5 * time.Second})
	var runs atomic.Int64
	for range 2 {
		bank := testenv.Agent(env, "bank", redis.New(client, redis.Config{}))
		agent.Handle(bank, "transfer", func(ctx context.Context, tx *redis.Tx, n int) (bool, error) {
			runs.Add(1)
			from, to := n%accounts, (n+1+n%2)%accounts
			return true, errors.Join(errOf(tx.IncrBy(ctx, strconv.Itoa(from), -1)), errOf(tx.IncrBy(ctx, strconv.Itoa(to), 1)))
		})
	}
	var group sync.WaitGroup
	for n := range transfers {
		group.Go(func() {
			step := protocol.Call("bank", "transfer", n).As("transfer")
			step.NoCompensation = true
			if _, err := env.Client().Saga(t.Context(), strconv.Itoa(n), step); err != nil {
				t.Errorf("transfer %d: %v", n, err)
			}
		})
	}
	group.Wait()
	wantEqual(t, "the balances", fmt.Sprint(client.MGet(t.Context(), "0", "1", "2").Val()), "[0 0 0]")
	if runs.Load() > transfers*3/2 {
		t.Errorf("%d transfers took %d runs, so deadlocks keep coming back", transfers, runs.Load())
	}
}

func TestKillsOfRedisUnderLoadLoseAndDoubleNothing(t *testing.T) {
	t.Parallel()
	const free, workers, kills = 1_000_000, 8, 4
	s := newShop(t, free)
	var group sync.WaitGroup
	var started atomic.Int64
	var stop atomic.Bool
	halt := func() { stop.Store(true); group.Wait() }
	defer halt()
	for range workers {
		group.Go(func() {
			for !stop.Load() {
				// Every other order is declined.
				n := int(started.Add(1))
				err := s.saga(strconv.Itoa(n), n%2)
				if (n%2 == 1 && err != nil) || (n%2 == 0 && !errors.Is(err, protocol.ErrCompensated)) {
					t.Errorf("order %d gave %v", n, err)
				}
			}
		})
	}
	for kill := range int64(kills) {
		s.Eventually("more orders have run", func() bool { return started.Load() > (kill+1)*5*workers })
		s.server.Restart(t)
	}
	halt()

	orders := started.Load()
	for n := int64(1); n <= orders; n++ {
		s.wantLog(strconv.FormatInt(n, 10), []string{"[sold free]", "[sold]"}[n%2])
	}
	sold := (orders + 1) / 2
	s.wantTotals(free-sold, sold)
}
