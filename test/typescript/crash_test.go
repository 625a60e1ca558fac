package typescript

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// sessionCommit matches the commit of a handler's transaction, which alone is followed by a reset.
const sessionCommit = "^COMMIT;\nRESET"

var points = map[string]struct {
	way
	pattern string
	skip    int
}{
	"prepare":           {twoPhase, "^PREPARE TRANSACTION", 0},
	"vote":              {twoPhase, `"vote":"yes"`, 0},
	"commit":            {twoPhase, "^COMMIT PREPARED", 0},
	"rollback":          {rolledBack, "^ROLLBACK PREPARED", 0},
	"last agent commit": {lastAgent, sessionCommit, 0},
	"step":              {saga, sessionCommit, 0},
	"compensation":      {compensated, sessionCommit, 1},
}

func TestTheAgentKilledAtEachPointIsFinishedByItsNextRunOrByAGoReplica(t *testing.T) {
	t.Parallel()
	for name, point := range points {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, dbtest.Database(t, dbtest.Postgres))
			for _, when := range []string{"before", "after"} {
				die := func(id string) <-chan Answer {
					s.startNode("KILL_WHEN="+when, "KILL_AT="+point.pattern, fmt.Sprint("KILL_SKIP=", point.skip))
					answer := s.submit(point.way, id)
					s.nodeIsKilled()
					return answer
				}
				answer := die(when + ", finished in TypeScript")
				s.startNode()
				s.ends(point.way, answer)
				Succeeds(t, s.node.Terminate(Context(t)))

				answer = die(when + ", finished in Go")
				replica := s.startGo("counter", s.counter)
				s.ends(point.way, answer)
				replica.Stop()
			}
		})
	}
}

func TestTheAgentFinishesWhatAGoReplicaLeft(t *testing.T) {
	t.Parallel()
	s := newSite(t, dbtest.Database(t, dbtest.Postgres))
	for i, crash := range []struct {
		way
		testenv.Point
	}{
		{twoPhase, testenv.AfterPrepare},
		{twoPhase, testenv.BeforeCommit},
		{rolledBack, testenv.BeforeRollback},
		{lastAgent, testenv.AfterCommit},
		{saga, testenv.AfterCommit},
		{compensated, testenv.BeforeRollback},
		{compensated, testenv.AfterRollback},
	} {
		crashed := s.startGo("counter", s.counter).CrashAt(crash.Point)
		answer := s.submit(crash.way, fmt.Sprint(i, " ", crash.Point))
		Reaches(t, crashed)
		s.startNode()
		s.ends(crash.way, answer)
		Succeeds(t, s.node.Terminate(Context(t)))
	}
}

func TestNothingIsSplitOrDoubledByKillsUnderLoadBesideAGoReplica(t *testing.T) {
	t.Parallel()
	s := newSite(t, dbtest.Database(t, dbtest.Postgres))
	replica := s.startGo("counter", s.counter)
	ways := []way{twoPhase, rolledBack, lastAgent, saga, compensated}
	var (
		callers  sync.WaitGroup
		enough   atomic.Bool
		mu       sync.Mutex
		expected = map[string]int64{}
	)
	stop := func() {
		enough.Store(true)
		callers.Wait()
	}
	defer stop()
	for caller := range 8 {
		callers.Go(func() {
			for i := caller; !enough.Load(); i++ {
				// Callers meet on the same few rows, and move on before a total could overflow.
				w, key := ways[i%len(ways)], fmt.Sprint("row ", i/50, " ", (i+caller)%3)
				result, err := s.Client().Submit(patiently(t), w.transaction(fmt.Sprint(caller, "-", i), key))
				if result.Outcome != w.outcome() {
					t.Errorf("%s is %s, want %s: %v", result.ID, result.Outcome, w.outcome(), err)
				}
				mu.Lock()
				times := expected[key]
				if err == nil {
					times++
				}
				expected[key] = times
				mu.Unlock()
			}
		})
	}
	for round := range 4 {
		// Each run dies in the middle of its share of the load, with other work in flight.
		s.startNode("KILL_WHEN="+[]string{"before", "after"}[round%2],
			"KILL_AT=^PREPARE TRANSACTION|^COMMIT PREPARED|"+sessionCommit, fmt.Sprint("KILL_SKIP=", 20+round))
		switch round {
		case 1:
			replica.Crash()
			replica.Restart()
		case 2:
			s.StopNATS()
			s.StartNATS()
		}
		s.nodeIsKilled()
	}
	s.startNode()
	stop()
	for key, times := range expected {
		s.holds(key, times)
	}
}
