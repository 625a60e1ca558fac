package setups_test

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const debitFile = "operations:\n  debit:\n    sql: UPDATE accounts SET balance = balance - :v WHERE id = 1\n" +
	"    compensate: UPDATE accounts SET balance = balance + :v WHERE id = 1\n"

const firstBalance = "SELECT balance FROM accounts WHERE id = 1"

func freshDatabase(t *testing.T, kind Kind) (Store, string) {
	dsn := filepath.Join(t.TempDir(), "bank.db")
	if kind != SQLite {
		dsn = dbtest.Database(t, dbtest.Kind(kind))
	}
	return NewStoreAt(t, kind, dsn), dsn
}

func TestReplicaOnAnotherDatabaseIsTurnedAwayUntilAnOperatorMovesTheAgent(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB, SQLite} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			first, firstDSN := freshDatabase(t, kind)
			second, secondDSN := freshDatabase(t, kind)
			env, ctx := NewUntraced(t, coordinator.Config{Logger: Quiet}), Context(t)
			old, b := serveFile(t, env, kind, firstDSN, debitFile), New(t, env, "b")
			reached, _ := b.Hold("move")
			_, err := env.Client().Start(ctx, protocol.Transaction{
				ID: "s", Steps: []protocol.Step{call("debit").As("debit"), b.Move(30).As("credit")},
			})
			Succeeds(t, err)
			Reaches(t, reached)
			_ = startFile(t, env, kind, secondDSN, debitFile).turnedAway(t, env, "agent db is registered on database")

			// A coordinator that has never heard the first replica knows it too.
			old.stop()
			env.Coordinator().Restart()
			refusal := startFile(t, env, kind, secondDSN, debitFile).turnedAway(t, env, "replaces_database")
			identities := regexp.MustCompile(`[0-9a-f]{12}`).FindAllString(refusal.Error(), 2)
			moved := serveFile(t, env, kind, secondDSN, debitFile+"replaces_database: '"+identities[0]+"'\n")
			Got(env.Client().Commit(ctx, "new", call("debit"))).Is(t, protocol.Committed)
			Equal(t, "the second balance", number(t, second.DB, firstBalance), Opening-30)

			_, err = env.Client().Cancel(ctx, "s")
			Succeeds(t, err)
			Until(t, env, "s", "waits for the first database", func(r protocol.Result) bool {
				return strings.Contains(r.Steps[0].Error, "belongs to database "+identities[0])
			})
			moved.stop()
			serveFile(t, env, kind, firstDSN, debitFile+"replaces_database: '"+identities[1]+"'\n")
			_, _ = env.Client().Operator("ops").Retry(ctx, "s")
			Equal(t, "outcome", env.Finished("s").Outcome, protocol.Compensated)
			Equal(t, "the first balance", number(t, first.DB, firstBalance), Opening)
		})
	}
}

func TestReplicaOnACopyWaitsWhileTheOriginalIsServed(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.Postgres)
	Succeeds(t, NewStoreAt(t, Postgres, dsn).DB.Close())
	admin, _ := freshDatabase(t, Postgres)
	env, name := NewUntraced(t, coordinator.Config{}), regexp.MustCompile(`test_\d+`).FindString(dsn)
	serveFile(t, env, Postgres, dsn, debitFile).stop()
	execute(t, admin.DB, "CREATE DATABASE copy_of_"+name+" TEMPLATE "+name)
	original := serveFile(t, env, Postgres, dsn, debitFile)
	copied := startFile(t, env, Postgres, strings.Replace(dsn, name, "copy_of_"+name, 1), debitFile)
	env.Eventually("it has its verdict", func() bool {
		return copied.Ready() == nil || strings.Contains(copied.Ready().Error(), "another copy")
	})
	if copied.Ready() == nil {
		t.Fatal("both copies are served")
	}
	// That is how an agent moves with its tables.
	original.stop()
	env.Eventually("it serves", func() bool { return copied.Ready() == nil })
}

func TestOwnTransactionOnAnotherDatabaseThanItsResolverIsRefused(t *testing.T) {
	t.Parallel()
	first, _ := freshDatabase(t, Postgres)
	second, _ := freshDatabase(t, Postgres)
	second.Serve(NewUntraced(t, coordinator.Config{}), "shop", agent.Config{}).Participant().Stop()
	env := NewUntraced(t, coordinator.Config{})
	first.Serve(env, "shop", agent.Config{})
	b := New(t, env, "b")
	credit := protocol.Transaction{Branches: []protocol.Branch{b.Move(30)}}
	_, err := env.Client().SubmitWith(Context(t), credit, postgres.LastAgentSQL(debit(t, second.DB), "shop"))
	Fails(t, err, protocol.ErrRolledBack, "another database")
	Equal(t, "balance", number(t, second.DB, firstBalance), Opening)
}

func TestTwoDeploymentsOnOneDatabaseLeaveEachOthersBranchesAlone(t *testing.T) {
	t.Parallel()
	store := NewStore(t, Postgres)
	blue, green := NewUntraced(t, coordinator.Config{}), NewUntraced(t, coordinator.Config{})
	a, b := New(t, blue, "a"), store.Serve(blue, "b", agent.Config{})
	store.Serve(green, "b", agent.Config{})
	tap := NewTap(t, green)
	_, release := a.Hold("move")
	answer := Submit(t, blue, "t", protocol.Options{}, a.Move(-30), b.Move(30))
	green.Eventually("green has found the branch, and was answered", func() bool { return len(tap.Records("b")) >= 2 })
	release()
	(<-answer).Is(t, protocol.Committed)
	Equal(t, "green's notices about its journal", tap.Notices(protocol.NoticeJournal), 0)

	// Nine heartbeats span three times the wait after which a branch asks again.
	quietSince, records := 0, 0
	green.Eventually("green has stopped asking", func() bool {
		beats := len(tap.Messages("syncpoint.announce.b"))
		if now := len(tap.Records("b")); now != records {
			quietSince, records = beats, now
		}
		return beats > quietSince+9
	})
}
