package lasting_test

import (
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestLostLinkOnlyDelaysConversationsAndJobs(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*testenv.Env) (lose, heal func()){
		"NATS is away":                  func(env *testenv.Env) (_, _ func()) { return env.StopNATS, env.StartNATS },
		"the coordinator's link is cut": func(env *testenv.Env) (_, _ func()) { return env.Coordinator().Cut, env.Coordinator().Heal },
		"an agent's link is cut": func(env *testenv.Env) (_, _ func()) {
			return env.Participant("a").Cut, env.Participant("a").Heal
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			env := testenv.NewWith(t, coordinator.Config{Logger: Quiet})
			a, b, ctx := New(t, env, "a"), New(t, env, "b"), Context(t)
			options := protocol.JobOptions{Lease: protocol.Duration(2 * time.Second)}
			job, err := env.Client().OpenJob(ctx, "nightly", coordinator.JobConfig{JobOptions: options})
			Succeeds(t, err)
			v, err := job.Begin(ctx, "t", protocol.Options{})
			Succeeds(t, err)
			_, err = v.Call(ctx, a.Move(-30))
			Succeeds(t, err)
			lose, heal := outage(env)
			lose()
			lost := time.Now()
			env.Eventually("every lease would have run out", func() bool { return time.Since(lost) > 5*time.Second })
			heal()
			_, err = v.Call(ctx, b.Move(30))
			Succeeds(t, err)
			Got(v.Commit(ctx)).Is(t, protocol.Committed)
			Succeeds(t, job.Close(ctx))
			status, err := env.Client().JobStatus(ctx, "nightly")
			Succeeds(t, err)
			Equal(t, "the job has ended abnormally", status.Abnormal, false)
			a.Settles(-30)
			b.Settles(30)
		})
	}
}
