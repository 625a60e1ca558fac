package commitment_test

import (
	"fmt"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// startManaged starts an XID and makes the calls.
func startManaged(t *testing.T, manager coordinator.Manager, xid string, calls ...protocol.Branch) *coordinator.Conversation {
	t.Helper()
	v, err := manager.Start(Context(t), xid, protocol.Options{})
	Succeeds(t, err)
	for _, call := range calls {
		_, err := v.Call(Context(t), call)
		Succeeds(t, err)
	}
	return v
}

func prepareManaged(t *testing.T, manager coordinator.Manager, xid string, want protocol.Vote, calls ...protocol.Branch) {
	t.Helper()
	Succeeds(t, manager.End(Context(t), startManaged(t, manager, xid, calls...)))
	vote, err := manager.Prepare(Context(t), xid)
	Succeeds(t, err)
	Equal(t, "vote", vote, want)
}

func wantRecovered(t *testing.T, manager coordinator.Manager, want string) {
	t.Helper()
	xids, err := manager.Recover(Context(t))
	Succeeds(t, err)
	Equal(t, "recovered", fmt.Sprint(xids), want)
}

func TestOutsideManagerDrivesATransactionByItsXIDAcrossRestarts(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx, initiator, manager := Context(t), env.AddInitiator(), env.Client().Manager()
	prepareManaged(t, initiator.Manager(), "xid-1", protocol.VoteYes, a.Move(-30), b.Move(30))
	initiator.Crash()
	env.Coordinator().Crash()
	env.Coordinator().Restart()
	wantRecovered(t, manager, "[xid-1]")
	Equal(t, "superior", Got(manager.Commit(ctx, "xid-1")).Is(t, protocol.Committed).Superior, "outside manager")
	Got(manager.Commit(ctx, "xid-1")).Is(t, protocol.Committed)
	_, err := manager.Rollback(ctx, "xid-1")
	Fails(t, err, protocol.ErrWrongState)
	wantRecovered(t, manager, "[]")

	prepareManaged(t, manager, "xid-2", protocol.VoteYes, a.Move(-1), b.Move(1))
	_, err = manager.Rollback(ctx, "xid-2")
	Succeeds(t, err)
	prepareManaged(t, manager, "xid-3", protocol.VoteReadOnly, a.Read(), b.Read())
	a.Settles(-30)
	b.Settles(30)
}

func TestOutsideManagerCommitsAnIdleTransactionInOnePhase(t *testing.T) {
	env, a, _ := twoBanks(t)
	ctx, manager := Context(t), env.Client().Manager()
	v := startManaged(t, manager, "xid", a.Move(-30))
	_, err := manager.Commit(ctx, "xid")
	Fails(t, err, protocol.ErrWrongState, "has not been ended")
	_, err = v.Commit(ctx)
	Fails(t, err, protocol.ErrWrongState)
	Succeeds(t, manager.End(ctx, v))
	Got(manager.Commit(ctx, "xid")).Is(t, protocol.Committed)
	_, err = manager.Commit(ctx, "another")
	Fails(t, err, protocol.ErrNotFound)
	a.Settles(-30)
}

func TestOutsideManagerLearnsOfAForcedDecisionAndForgetsIt(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx, manager := Context(t), env.Client().Manager()
	prepareManaged(t, manager, "xid", protocol.VoteYes, a.Move(-30), b.Move(30))
	Fails(t, manager.Forget(ctx, "xid"), protocol.ErrWrongState)
	_, err := env.Client().Operator("ops").Force(ctx, "xid", protocol.RolledBack)
	Succeeds(t, err)
	a.Settles(0)
	wantRecovered(t, manager, "[xid]")
	Got(manager.Commit(ctx, "xid")).Is(t, protocol.Damaged)
	Succeeds(t, manager.Forget(ctx, "xid"))
	wantRecovered(t, manager, "[]")
}

func TestAtJobEndAnActiveXIDRollsBackAndIdleOrPreparedOnesStay(t *testing.T) {
	env, a, _ := twoBanks(t)
	ctx := Context(t)
	job := openJob(t, env.Client(), coordinator.JobConfig{JobOptions: protocol.JobOptions{OnEnd: protocol.OnEndRollback}})
	on := func(account int) protocol.Branch {
		return protocol.Call("a", "move", Move{Account: account, Amount: 1})
	}
	startManaged(t, job.Manager(), "active", on(1))
	Succeeds(t, job.Manager().End(ctx, startManaged(t, job.Manager(), "idle", on(2))))
	prepareManaged(t, job.Manager(), "prepared", protocol.VoteYes, on(3))
	Succeeds(t, job.Abort(ctx))

	Got(env.Client().Manager().Commit(ctx, "idle")).Is(t, protocol.Committed)
	Got(env.Client().Manager().Commit(ctx, "prepared")).Is(t, protocol.Committed)
	a.Settles(0)
	Equal(t, "changes", [2]int64{a.Change(2), a.Change(3)}, [2]int64{1, 1})
}
