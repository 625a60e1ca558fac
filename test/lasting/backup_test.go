package lasting_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/backup"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// wipe leaves an empty NATS, and no coordinator.
func wipe(t *testing.T, env *testenv.Env) {
	t.Helper()
	env.Coordinator().Crash()
	env.StopNATS()
	Succeeds(t, os.RemoveAll(env.StoreDir()))
	env.StartNATS()
}

func TestBackupThatIsTakenUnderLoadKeepsTheSagasThatWait(t *testing.T) {
	t.Parallel()
	env := testenv.NewWith(t, coordinator.Config{Shards: 2, Retention: time.Second, Logger: Quiet})
	a, ctx, dir := New(t, env, "a"), Context(t), t.TempDir()
	token := awaitApproval(t, env, a.Move(30).As("pay"))
	loading, stopLoad := context.WithCancel(ctx)
	load := Go(func() (result protocol.Result, err error) {
		for loading.Err() == nil {
			result, err = env.Client().Commit(ctx, "", a.Read())
		}
		return result, err
	})
	outlast(t, env, a)
	_, err := backup.Take(ctx, LinkTo(t, env.URL()), dir)
	Succeeds(t, err)
	stopLoad()
	<-load
	manifest, err := backup.Read(dir)
	Succeeds(t, err)
	err = manifest.Restore(ctx, LinkTo(t, env.URL()), dir, backup.Options{})
	Equal(t, fmt.Sprint(err), err != nil && strings.Contains(err.Error(), "nothing was restored"), true)

	// The saga goes on after the backup.
	Succeeds(t, Got(env.Client().Complete(ctx, token, nil)).Err)
	Until(t, env, "s", "has paid", func(r protocol.Result) bool { return r.Finished })
	wipe(t, env)
	Succeeds(t, manifest.Restore(ctx, LinkTo(t, env.URL()), dir, backup.Options{}))
	env.StartCoordinator()
	Fails(t, Got(env.Client().Commit(ctx, "", a.Move(1))).Err, protocol.ErrUnavailable, "accept-journal")
	waiting, err := env.Client().Lookup(ctx, "s")
	Succeeds(t, err)
	Equal(t, "steps", Steps(waiting), "approve:awaiting_answer pay:waiting")
	Succeeds(t, env.Client().Operator("ops").AcceptJournal(ctx))
	Succeeds(t, Got(env.Client().Complete(ctx, token, nil)).Err)
	Until(t, env, "s", "has ended, or asks for an operator", func(r protocol.Result) bool { return r.Finished || r.Steps[1].Failures > 0 })
	a.Settles(30)
}

func TestRestoreRaisesTheAlarmOnceUnlessNothingHasRunSince(t *testing.T) {
	t.Parallel()
	for _, unused := range []bool{false, true} {
		t.Run(fmt.Sprint("unused since: ", unused), func(t *testing.T) {
			t.Parallel()
			env := testenv.NewWith(t, coordinator.Config{Logger: Quiet})
			a, b, ctx, dir := New(t, env, "a"), New(t, env, "b"), Context(t), t.TempDir()
			token := awaitApproval(t, env, a.Move(30).As("pay"))
			env.Coordinator().Stop()
			enqueue(t, env, transfer("queued", a, b))
			manifest, err := backup.Take(ctx, LinkTo(t, env.URL()), dir)
			Succeeds(t, err)
			wipe(t, env)
			Succeeds(t, manifest.Restore(ctx, LinkTo(t, env.URL()), dir, backup.Options{UnusedSince: unused}))
			env.Coordinator().Restart()
			outcome, moved := protocol.Committed, int64(1)
			if !unused {
				Fails(t, Got(env.Client().Commit(ctx, "", a.Move(1))).Err, protocol.ErrUnavailable, "coord restore")
				Succeeds(t, env.Client().Operator("ops").AcceptJournal(ctx))
				env.Coordinator().Restart()
				// What the queue had may have run since.
				outcome, moved = protocol.Damaged, 0
			}
			Succeeds(t, Got(env.Client().Complete(ctx, token, nil)).Err)
			Got(env.Client().Await(ctx, "s")).Is(t, protocol.Completed)
			Got(env.Client().Await(ctx, "queued")).Is(t, outcome)
			a.Settles(30 - moved)
		})
	}
}
