package commitment_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// recorder is an attached resource that notes its calls.
type recorder struct {
	mu    sync.Mutex
	calls []string
}

func (r *recorder) callback(name string, fail func(ctx context.Context, id string) error) func(context.Context, string) error {
	return func(ctx context.Context, id string) error {
		r.mu.Lock()
		r.calls = append(r.calls, strings.TrimSpace(name+" "+id))
		r.mu.Unlock()
		if fail == nil {
			return nil
		}
		return fail(ctx, id)
	}
}

func (r *recorder) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Join(r.calls, ", ")
}

func TestAttachedResourcesFollowEachOutcomeAndTheJobsEnd(t *testing.T) {
	env, a, _ := twoBanks(t)
	ctx, job, r := Context(t), openJob(t, env.Client(), coordinator.JobConfig{}), &recorder{}
	Succeeds(t, job.Attach(coordinator.Attached{
		Name: "one-phase", Commit: r.callback("commit1", nil), Rollback: r.callback("rollback1", nil),
	}))
	Succeeds(t, job.Attach(coordinator.Attached{
		Name: "two-phase", Commit: r.callback("commit2", nil), Rollback: r.callback("rollback2", nil),
		Prepare: r.callback("prepare2", func(_ context.Context, id string) error {
			return map[string]error{"no": errBlock}[id]
		}),
	}))
	(<-submitIn(t, job, work("yes", "", a.Move(1)))).Is(t, protocol.Committed)
	(<-submitIn(t, job, work("yes", "", a.Move(1)))).Is(t, protocol.Committed)
	Fails(t, Got(converse(t, job, "no", a.Move(1)).Commit(ctx)).Err, protocol.ErrRolledBack, `"two-phase" voted no`)
	Succeeds(t, job.Close(ctx))
	Succeeds(t, job.Close(ctx))
	Equal(t, "calls", r.String(), "prepare2 yes, commit1 yes, commit2 yes, rollback2 yes, rollback1 yes, "+
		"prepare2 no, rollback2 no, rollback1 no, rollback2, rollback1")
	Fails(t, job.Attach(coordinator.Attached{Commit: r.callback("", nil), Rollback: r.callback("", nil)}), protocol.ErrJobEnded)
	a.Settles(1)
}

func TestAttachedRollbackHasATimeLimitAndIsRepeated(t *testing.T) {
	env, _, _ := twoBanks(t)
	job, r := openJob(t, env.Client(), coordinator.JobConfig{ResourceTimeout: 200 * time.Millisecond}), &recorder{}
	hang := func(context.Context, string) error {
		<-t.Context().Done()
		return nil
	}
	Succeeds(t, job.Attach(coordinator.Attached{Name: "stuck", Commit: r.callback("commit", nil), Rollback: r.callback("rollback", hang)}))
	Fails(t, job.Close(Context(t)), context.DeadlineExceeded, `"stuck" did not roll back`)
	Equal(t, "calls", r.String(), "rollback, rollback, rollback")
}

func (r *recorder) attachTo(t *testing.T, job *coordinator.Job) *recorder {
	Succeeds(t, job.Attach(coordinator.Attached{
		Name: "cache", Prepare: r.callback("prepare", nil), Commit: r.callback("commit", nil), Rollback: r.callback("rollback", nil),
	}))
	return r
}

func TestAttachedResourceGetsTheCommitThatIsUnderWayWhenItsJobCloses(t *testing.T) {
	const told = "prepare t, commit t, rollback"
	t.Parallel()
	t.Run("its answer was lost", func(t *testing.T) {
		env, a, b := twoBanks(t)
		initiator := env.AddInitiator()
		job := openJob(t, initiator.Client, coordinator.JobConfig{JobOptions: protocol.JobOptions{Lease: protocol.Duration(time.Hour)}})
		r := new(recorder).attachTo(t, job)
		reached, release := b.Hold("move")
		answer := submitIn(t, job, work("t", "", a.Move(-30), b.Move(30)))
		Reaches(t, reached)
		// The restart drops the waiting call, so the end of the job overtakes its repeat.
		initiator.Cut()
		release()
		env.Finished("t")
		env.Coordinator().Restart()
		initiator.Heal()
		Succeeds(t, job.Close(Context(t)))
		Equal(t, "calls", r.String(), told)
		(<-answer).Is(t, protocol.Committed)
	})
	t.Run("another resource is slow", func(t *testing.T) {
		env, a, _ := twoBanks(t)
		job, reached := openJob(t, env.Client(), coordinator.JobConfig{}), make(chan struct{})
		commit := func(context.Context, string) error {
			close(reached)
			<-time.After(time.Duration(brief))
			return nil
		}
		Succeeds(t, job.Attach(coordinator.Attached{Name: "slow", Rollback: new(recorder).callback("", nil), Commit: commit}))
		r := new(recorder).attachTo(t, job)
		submitIn(t, job, work("t", "", a.Move(1)))
		Reaches(t, reached)
		Succeeds(t, job.Close(Context(t)))
		Equal(t, "calls", r.String(), told)
	})
	t.Run("Close stops waiting", func(t *testing.T) {
		env, a, b := twoBanks(t)
		job := openJob(t, env.Client(), coordinator.JobConfig{})
		r := new(recorder).attachTo(t, job)
		cut := b.Participant().CutAt(testenv.BeforeCommit)
		submitIn(t, job, work("t", "", a.Move(-30), b.Move(30)))
		Reaches(t, cut)
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(brief))
		defer cancel()
		Fails(t, job.Close(ctx), context.DeadlineExceeded)
		b.Participant().Heal()
		env.Eventually("the resource has had three calls", func() bool { return strings.Count(r.String(), ",") >= 2 })
		Equal(t, "calls", r.String(), told)
	})
}

func TestAttachedResourceIsNotToldToRollBackACommitWhoseIDHasExpired(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{Retention: 2 * time.Second})
	a, job := New(t, env, "a"), openJob(t, env.Client(), coordinator.JobConfig{})
	r := new(recorder).attachTo(t, job)
	reached, release := a.Hold("move")
	ctx, cancel := context.WithCancel(t.Context())
	answer := Go(func() (protocol.Result, error) { return job.Submit(ctx, work("t", "", a.Move(1))) })
	Reaches(t, reached)
	cancel()
	(<-answer).Is(t, protocol.Unknown)
	release()
	a.Settles(1)
	env.Eventually("the id has expired", func() bool {
		return errors.Is(Got(env.Client().Lookup(Context(t), "t")).Err, protocol.ErrNotFound)
	})
	Fails(t, job.Close(Context(t)), protocol.ErrUnknown, `were not told the outcome of "t"`)
	Equal(t, "calls", r.String(), "prepare t, rollback")
}
