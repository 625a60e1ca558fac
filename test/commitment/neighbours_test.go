package commitment_test

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestTasksThatBlockHoldUpNoOtherTask(t *testing.T) {
	t.Parallel()
	const blocking = 300
	// With the short timeouts of testenv, a busy machine would do little but repeat so many requests.
	env, release := NewUntraced(t, coordinator.Config{LinkTimeout: 10 * time.Second, Lease: 3 * time.Second}), make(chan struct{})
	var blocked atomic.Int64
	agent.Handle(testenv.Agent(env, "a", bench.Null()), "wait", func(ctx context.Context, _ struct{}, block bool) (bool, error) {
		if !block {
			return true, nil
		}
		blocked.Add(1)
		select {
		case <-release:
			return true, nil
		case <-ctx.Done():
			return false, ctx.Err()
		}
	})
	ctx, outcomes := Context(t), make(chan protocol.Outcome, 2*blocking)
	for i := range 2 * blocking {
		go func() {
			result, _ := env.Client().Commit(ctx, strconv.Itoa(i), protocol.Call("a", "wait", i%2 == 0))
			outcomes <- result.Outcome
		}()
	}
	env.Eventually("all tasks have started, and the quick ones have ended", func() bool {
		return blocked.Load() == blocking && len(outcomes) == blocking
	})
	close(release)
	for range 2 * blocking {
		Equal(t, "outcome", <-outcomes, protocol.Committed)
	}
}
