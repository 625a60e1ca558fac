package lasting_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestSagaThatWaitsHoldsUpOnlyItsOwnMarkers(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB, SQLite} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			store := NewStore(t, kind)
			env := testenv.NewWith(t, coordinator.Config{Retention: 2 * time.Second, Logger: Quiet})
			a, ctx := store.Serve(env, "a", agent.Config{}), Context(t)
			number := func(query string) (n int) {
				Succeeds(t, store.DB.QueryRowContext(ctx, query).Scan(&n))
				return n
			}
			first := a.Move(-30).As("first")
			first.After = []string{}
			token := awaitApproval(t, env, first, protocol.Step{
				Name: "last", After: []string{"approve", "first"}, Agent: "a", Op: "move", Args: a.Move(-5000).Args,
			})
			for range 2 {
				position := number("SELECT coalesce(max(seq), 0) FROM syncpoint_watermarks")
				for range 20 {
					Got(env.Client().Commit(ctx, "", a.Move(1))).Is(t, protocol.Committed)
				}
				env.Eventually("only the saga's step and its pin are left", func() bool {
					return number("SELECT count(*) FROM syncpoint_markers") == 2
				})
				Equal(t, "the position that shows a restore has moved",
					number("SELECT max(seq) FROM syncpoint_watermarks") > position+20, true)
				env.Coordinator().Crash()
				env.Coordinator().Restart()
			}
			// Its last step runs far below the watermark and is refused, so the first one's marker is needed.
			Succeeds(t, Got(env.Client().Complete(ctx, token, nil)).Err)
			Equal(t, "steps", Steps(Got(env.Client().Await(ctx, "s")).Is(t, protocol.Compensated)),
				"approve:compensated first:compensated last:refused")
			a.Settles(40)
			env.Eventually("all is swept", func() bool { return number("SELECT count(*) FROM syncpoint_markers") == 0 })
		})
	}
}

// plain hides all but the public interface, as with a user's own resource, or an agent of an earlier release.
type plain struct{ resource.Resource[*memory.Tx] }

func TestAgentThatKnowsNoExceptionsKeepsItsMarkersAndStillSeesTheJournalMove(t *testing.T) {
	t.Parallel()
	env, data, ctx := testenv.NewWith(t, coordinator.Config{Retention: 2 * time.Second, Logger: Quiet}), memory.NewStore(), Context(t)
	served := memory.New(data)
	// One such replica is enough.
	for _, r := range []resource.Resource[*memory.Tx]{plain{served}, memory.New(data)} {
		old := testenv.Agent(env, "old", r)
		agent.Handle(old, "add", func(ctx context.Context, tx *memory.Tx, _ struct{}) (int64, error) { return tx.Add(ctx, "count", 1) })
	}
	add, tap := protocol.Call("old", "add", struct{}{}), NewTap(t, env)
	last := add.As("add")
	last.NoCompensation = true
	token := awaitApproval(t, env, last)
	for range 2 {
		Got(env.Client().Commit(ctx, "", add)).Is(t, protocol.Committed)
		journal, err := streams(t, env).Stream(ctx, ns.JournalStream(0))
		Succeeds(t, err)
		env.Eventually("the agent has stored a later position", func() bool {
			found, _ := served.Recover(ctx)
			return len(found.Watermarks) == 1 && found.Watermarks[0].Sequence > journal.CachedInfo().State.LastSeq
		})
	}
	Succeeds(t, Got(env.Client().Complete(ctx, token, nil)).Err)
	Got(env.Client().Await(ctx, "s")).Is(t, protocol.Completed)
	Equal(t, "count", data.Get("count"), 3)
	swept := slices.ContainsFunc(tap.Records("old"), func(r protocol.Record) bool { return r.Kind == protocol.KindSweep })
	Equal(t, "it was sent a sweep", swept, false)
}

func TestRestoreIsNoticedWhileASagaWaits(t *testing.T) {
	t.Parallel()
	store := NewStore(t, SQLite)
	env := testenv.NewWith(t, coordinator.Config{Retention: 2 * time.Second, Logger: Quiet})
	a, copied := store.Serve(env, "a", agent.Config{}), filepath.Join(t.TempDir(), "copy")
	awaitApproval(t, env, a.Move(1).As("later"))
	outlast(t, env, a)
	env.StopNATS()
	Succeeds(t, os.CopyFS(copied, os.DirFS(env.StoreDir())))
	env.StartNATS()
	Got(env.Client().Commit(Context(t), "", a.Move(1))).Is(t, protocol.Committed)
	outlast(t, env, a)
	// All that is left of the later entries is what the database has stored.
	for _, p := range []*testenv.Participant{env.Coordinator(), a.Participant(), env.Participant("approver")} {
		p.Crash()
	}
	env.StopNATS()
	Succeeds(t, errors.Join(os.RemoveAll(env.StoreDir()), os.CopyFS(env.StoreDir(), os.DirFS(copied))))
	env.StartNATS()
	tap := NewTap(t, env)
	a.Participant().Restart()
	env.StartCoordinator()
	env.Eventually("the alarm is raised", func() bool { return tap.Notices(protocol.NoticeJournal) > 0 })
}
