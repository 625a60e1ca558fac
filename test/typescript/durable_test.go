package typescript

import (
	"slices"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestTheAgentSaysNothingThatTheStandbyLacksEvenWithSynchronousCommitOff(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.Postgres, "--synchronous_commit=off", "--client_min_messages=error")
	s := newSite(t, server.Database(t))
	tap := NewTap(t, s.Env)
	standby := func(name string) {
		for _, statement := range []string{"ALTER SYSTEM SET synchronous_standby_names = '" + name + "'", "SELECT pg_reload_conf()"} {
			_, err := s.counter.Exec(t.Context(), statement)
			Succeeds(t, err)
		}
	}
	// A wait for a standby is in force once a process of the server has noticed the setting.
	const waiting = " FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
	cancelWaits := func() bool { return s.number(s.counter, "SELECT count(pg_cancel_backend(pid))"+waiting) > 0 }
	absent := func() {
		standby("absent")
		s.Eventually("commits wait for the standby", func() bool {
			done, waited := make(chan error, 1), false
			go func() {
				_, err := s.counter.Exec(t.Context(), "SET LOCAL synchronous_commit = on; SELECT pg_logical_emit_message(true, 'test', '')")
				done <- err
			}()
			s.Eventually("the probe has ended", func() bool {
				waited = cancelWaits() || waited
				return len(done) > 0
			})
			Succeeds(t, <-done)
			return waited
		})
	}
	staysUnsaid := func(kind protocol.Kind, before int) {
		t.Helper()
		// The first failure follows the commit, and the second the reading of what it left.
		s.Eventually("two tries have failed", func() bool {
			cancelWaits()
			answers := slices.DeleteFunc(slices.Clone(tap.Records("counter")[before:]), func(r protocol.Record) bool {
				return r.Answers == "" || r.Answers == protocol.KindSweep
			})
			for _, answer := range answers {
				if answer.Answers == kind && (answer.Outcome == protocol.Committed || answer.Vote == protocol.VoteYes) {
					t.Fatalf("without its standby, the agent answers a %s with %+v", kind, answer)
				}
			}
			return len(answers) >= 2
		})
		standby("")
	}

	s.startNode("KILL_WHEN=before", "KILL_AT=^COMMIT PREPARED")
	answer := s.submit(twoPhase, "commit")
	s.nodeIsKilled()
	absent()
	before := len(tap.Records("counter"))
	s.startNode()
	staysUnsaid(protocol.KindCommit, before)
	s.ends(twoPhase, answer)

	for kind, w := range map[protocol.Kind]way{protocol.KindPrepare: twoPhase, protocol.KindHandoff: lastAgent, protocol.KindStep: saga} {
		absent()
		before = len(tap.Records("counter"))
		answer = s.submit(w, string(kind))
		staysUnsaid(kind, before)
		s.ends(w, answer)
	}
}

func TestTheAgentWorksBehindAPoolerAndAsALastAgentWithoutPreparedTransactions(t *testing.T) {
	t.Parallel()
	s := newSite(t, dbtest.Private(t, dbtest.PostgresWithoutPrepare).PooledDatabase(t))
	s.startNode()
	for id, w := range map[string]way{"chosen as last agent": {}, "completed": saga, "compensated": compensated} {
		s.ends(w, s.submit(w, id))
	}
}
