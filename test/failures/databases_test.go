package failures_test

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestSwallowedSQLErrorIsANoVote(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.Postgres)
	store := NewStoreAt(t, Postgres, dsn)
	w := worldOn(t, NewStore(t, Memory), store)
	careless := testenv.Agent(w.Env, "careless", postgres.New(Pool(t, dsn)))
	agent.Handle(careless, "credit", func(ctx context.Context, tx pgx.Tx, _ struct{}) (bool, error) {
		_, err := tx.Exec(ctx, "UPDATE accounts SET balance = balance + 30 WHERE id = 1")
		_, _ = tx.Exec(ctx, "SELECT 1/0")
		return true, err
	})
	for _, last := range []string{protocol.NoLastAgent, "careless"} {
		credit := protocol.Call("careless", "credit", struct{}{})
		answer := <-Submit(t, w.Env, last, protocol.Options{LastAgent: last}, w.a.Move(-30), credit)
		Equal(t, "agent", answer.RolledBack(t, protocol.ReasonRefused).Reason.Agent, "careless")
		w.settles(t, 0)
	}
}

func TestMarkerTellsACommitByHandFromARollbackByHand(t *testing.T) {
	t.Parallel()
	for verb, want := range map[string]protocol.Outcome{"COMMIT": protocol.Committed, "ROLLBACK": protocol.Damaged} {
		t.Run(verb, func(t *testing.T) {
			w := newWorld(t, Memory, Postgres)
			crashed := w.b.Participant().CrashAt(testenv.BeforeCommit)
			answer := w.transfer(t, protocol.Options{})
			Reaches(t, crashed)
			var gid string
			const prepared = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()"
			Succeeds(t, w.store.DB.QueryRowContext(t.Context(), prepared).Scan(&gid))
			_, err := w.store.DB.ExecContext(t.Context(), verb+" PREPARED '"+gid+"'")
			Succeeds(t, err)
			w.b.Participant().Restart()
			result := (<-answer).Is(t, want)
			Equal(t, "b is damaged", result.Branches[1].Damaged, want == protocol.Damaged)
		})
	}
}

func TestCommitAtAnotherReplicaIsRetriedWhileTheFirstHoldsTheBranch(t *testing.T) {
	w := newWorld(t, Memory, MariaDB)
	tap := NewTap(t, w.Env)
	// The first replica prepares, and keeps the connection. Then only its sibling can be reached.
	_, release := w.a.Hold("move")
	answer := w.transfer(t, protocol.Options{})
	Until(t, w.Env, "t", "has b's vote", func(r protocol.Result) bool { return Count(r, protocol.EventVote) == 1 })
	w.b.AddReplica(agent.Config{})
	w.b.Participant().Cut()
	release()
	(<-answer).Is(t, protocol.Committed)
	// The caller was answered, so the money must be there now, not merely later.
	Equal(t, "b's balance", w.b.Change(1), 30)
	for _, record := range tap.Records("b") {
		if record.Kind == protocol.KindAck && record.Outcome != protocol.Committed {
			t.Errorf("b acknowledged %+v", record)
		}
	}
	w.settles(t, 30)
}

func TestPreparedReaderOnMariaDBRaisesNoAlarmAfterADisconnect(t *testing.T) {
	w := newWorld(t, Memory, MariaDB)
	crashed := w.b.Participant().CrashAt(testenv.BeforeCommit)
	answer := Submit(t, w.Env, "t", protocol.Options{BothWaves: true}, w.a.Read(), w.b.Read())
	Reaches(t, crashed)
	w.b.Participant().Restart()
	(<-answer).Is(t, protocol.Committed)
	w.settles(t, 0)
}

func TestLongestIDAndNamesFitInAnXID(t *testing.T) {
	t.Parallel()
	storeA, storeB := NewStore(t, Postgres), NewStore(t, MariaDB)
	long := func(letter string) string { return strings.Repeat(letter, protocol.MaxNameBytes) }
	env := NewUntraced(t, coordinator.Config{Namespace: subjects.Namespace(long("n"))})
	a, b := storeA.Serve(env, long("a"), agent.Config{}), storeB.Serve(env, long("b"), agent.Config{})
	crashed := b.Participant().CrashAt(testenv.BeforeCommit)
	answer := Submit(t, env, strings.Repeat("i", protocol.MaxIDBytes), protocol.Options{}, a.Move(-30), b.Move(30))
	Reaches(t, crashed)
	b.Participant().Restart()
	(<-answer).Is(t, protocol.Committed)
	Equal(t, "balances", [2]int64{a.Change(1), b.Change(1)}, [2]int64{-30, 30})
}

func TestTimeoutBetweenXAStatementsLeavesAPoolOfOneUsable(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.MariaDB)
	w := worldOn(t, NewStore(t, Memory), NewStoreAt(t, MariaDB, dsn))
	single, err := mysql.Open(dsn, mysql.WithSessions(1))
	Succeeds(t, err)
	agent.Handle(testenv.Agent(w.Env, "single", single), "credit", func(ctx context.Context, tx mysql.Tx, slow bool) (bool, error) {
		_, err := tx.ExecContext(ctx, "UPDATE accounts SET balance = balance + 30 WHERE id = 1")
		if slow {
			// The work is done, and the time runs out before XA END.
			<-ctx.Done()
		}
		return true, err
	})
	(<-Submit(t, w.Env, "slow", protocol.Options{Timeout: 300e6}, w.a.Move(-30), protocol.Call("single", "credit", true))).
		RolledBack(t, protocol.ReasonVoteTimeout)
	Got(w.Client().Commit(Context(t), "next", w.a.Move(-30), protocol.Call("single", "credit", false))).Is(t, protocol.Committed)
	w.settles(t, 30)
}

func TestPrepareThatARollbackOvertookIsRefused(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, kind Kind) {
		w := newWorld(t, Memory, kind)
		tap := NewTap(t, w.Env)
		// One replica is slow, and deaf to the rollback, which its sibling gets.
		entered, proceed := make(chan struct{}), make(chan struct{})
		enter := sync.OnceFunc(func() { close(entered) })
		w.b.On("move", func(context.Context, Move) error {
			enter()
			<-proceed
			return nil
		})
		_, refuse := w.a.Hold("read")
		answer := Submit(t, w.Env, "t", protocol.Options{}, w.a.Read(), w.a.Move(-5000), w.b.Move(5000))
		Reaches(t, entered)
		w.b.AddReplica(agent.Config{})
		w.b.Participant().Cut()
		refuse()
		w.Eventually("the sibling has answered the rollback", func() bool {
			for _, record := range tap.Records("b") {
				if record.Answers == protocol.KindRollback {
					return true
				}
			}
			return false
		})
		close(proceed)
		(<-answer).RolledBack(t, protocol.ReasonRefused)
		w.b.Participant().Heal()
		w.settles(t, 0)

		// A copy of the prepare that comes later still finds the marker. A repeat of the rollback may cancel
		// a copy, so it is sent again after a failure, as a coordinator would send it.
		var vote protocol.Record
		w.Eventually("a late copy has got a vote", func() bool {
			vote = Inject(t, w.Env, tap, "b", tap.Records("b")[0])
			return vote.Kind != protocol.KindFailure
		})
		Equal(t, "the vote on a late copy", vote.Vote, protocol.VoteNo)
		w.settles(t, 0)
	})
}

func TestScanForOrphansLeavesAnUndecidedBranchAlone(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, kind Kind) {
		w := newWorld(t, Memory, kind)
		_, release := w.a.Hold("move")
		answer := w.transfer(t, protocol.Options{})
		Until(t, w.Env, "t", "has b's vote", func(r protocol.Result) bool { return Count(r, protocol.EventVote) == 1 })
		w.b.Participant().Crash()
		w.b.AddReplica(agent.Config{})
		Until(t, w.Env, "t", "was asked about twice", func(r protocol.Result) bool { return Count(r, protocol.EventResync) >= 2 })
		Equal(t, "branches that b holds", w.b.Held(), 1)
		release()
		Equal(t, "attempts", (<-answer).Is(t, protocol.Committed).Attempts, 1)
		w.settles(t, 30)
	})
}

func TestAgentThatRestartsAfterPrepareResolvesWithoutTraffic(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, kind Kind) {
		w := newWorld(t, Memory, kind)
		crashed := w.b.Participant().CrashAt(testenv.AfterPrepare)
		initiator := w.AddInitiator()
		Go(func() (protocol.Result, error) { return initiator.Commit(Context(t), "t", w.a.Move(-30), w.b.Move(30)) })
		Reaches(t, crashed)
		initiator.Crash()
		w.Coordinator().Crash()
		w.Coordinator().Restart()
		w.b.Participant().Restart()
		w.settles(t, 0)
	})
}

func TestDatabaseKilledInTheMiddleOfCommitCommitsOnce(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, kind Kind) {
		t.Parallel()
		server := dbtest.Private(t, dbtest.Kind(kind))
		w := worldOn(t, NewStore(t, Memory), NewStoreAt(t, kind, server.Database(t)))
		const transfers = 40
		// The kill comes while commits are under way, at whatever point each has reached.
		committing := w.b.Participant().CutAt(testenv.BeforeCommit)
		var answers []<-chan Answer
		for i := range transfers {
			move := Move{Account: 1 + i%4, Amount: 1}
			answers = append(answers, Submit(t, w.Env, fmt.Sprint("t", i), protocol.Options{},
				protocol.Call("a", "move", move), protocol.Call("b", "move", move)))
		}
		Reaches(t, committing)
		server.Kill()
		w.b.Participant().Heal()
		Succeeds(t, server.Restart(t.Context()))
		for _, answer := range answers {
			(<-answer).Is(t, protocol.Committed)
		}
		w.b.Settles(transfers / 4)
		Equal(t, "b's total", w.b.Change(1)+w.b.Change(2)+w.b.Change(3)+w.b.Change(4), transfers)
	})
}

func TestTransfersInBothDirectionsOverTwoRowsAllCommit(t *testing.T) {
	for name, options := range map[string]func(to *Bank) protocol.Options{
		"both prepare":                func(*Bank) protocol.Options { return protocol.Options{} },
		"the payee is the last agent": func(to *Bank) protocol.Options { return protocol.Options{LastAgent: to.Name} },
	} {
		t.Run(name, func(t *testing.T) {
			w := worldOn(t, NewStore(t, Postgres), NewStore(t, MariaDB))
			const transfers, clients = 300, 32
			var next, attempts atomic.Int64
			var running sync.WaitGroup
			for range clients {
				running.Go(func() {
					for i := next.Add(1); i <= transfers; i = next.Add(1) {
						from, to, amount := w.a, w.b, int64(2)
						if i%2 == 0 {
							from, to, amount = w.b, w.a, 1
						}
						answer := <-Submit(t, w.Env, fmt.Sprint("t", i), options(to), from.Move(-amount), to.Move(amount))
						if answer.Err != nil {
							t.Error(answer.Err)
						}
						attempts.Add(int64(answer.Attempts))
					}
				})
			}
			running.Wait()
			t.Logf("%d transfers took %d attempts", transfers, attempts.Load())
			w.settles(t, transfers/2)
		})
	}
}

func TestDeadlockBetweenDatabasesIsBrokenAndRetriedAsANewAttempt(t *testing.T) {
	w := newWorld(t, Postgres, Postgres)
	// Each transaction reads before it locks at one bank, and waits there until the other has
	// its first lock.
	_, releaseA := w.a.Hold("read")
	_, releaseB := w.b.Hold("read")
	first := Submit(t, w.Env, "first", protocol.Options{}, w.a.Move(-30), w.b.Read(), w.b.Move(30))
	second := Submit(t, w.Env, "second", protocol.Options{}, w.b.Move(-10), w.a.Read(), w.a.Move(10))
	w.Eventually("each has prepared at one bank", func() bool { return w.a.Held() == 1 && w.b.Held() == 1 })
	releaseA()
	releaseB()
	if attempts := (<-first).Is(t, protocol.Committed).Attempts + (<-second).Is(t, protocol.Committed).Attempts; attempts < 3 {
		t.Errorf("the two took %d attempts, so they met no deadlock", attempts)
	}
	w.settles(t, 20)
}

func TestMarkersAreSweptAndWorkFromBelowTheWatermarkIsRefused(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB, SQLite} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			store := NewStore(t, kind)
			env := NewUntraced(t, coordinator.Config{Retention: 2e9})
			bank := store.Serve(env, "b", agent.Config{})
			tap := NewTap(t, env)
			Got(env.Client().Commit(Context(t), "t", bank.Move(30))).Is(t, protocol.Committed)
			env.Eventually("the marker is gone", func() bool { return countMarkers(t, store.DB) == 0 })
			Equal(t, "the outcome of a late copy", Inject(t, env, tap, "b", tap.Records("b")[0]).Outcome, "")
			bank.Settles(30)
		})
	}
}

func countMarkers(t *testing.T, db *sql.DB) (count int) {
	t.Helper()
	Succeeds(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM syncpoint_markers").Scan(&count))
	return count
}
