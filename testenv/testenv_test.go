package testenv_test

import (
	"context"
	"testing"

	"go.uber.org/goleak"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func countAcrossACrash(t *testing.T) {
	env, store := testenv.New(t), memory.NewStore()
	service := testenv.Agent(env, "counter", memory.New(store))
	agent.Handle(service, "count", func(ctx context.Context, tx *memory.Tx, name string) (int64, error) {
		return tx.Add(ctx, name, 1)
	})
	counter := env.Participant("counter")
	crashed := counter.CrashAt(testenv.AfterCommit)
	go func() {
		<-crashed
		counter.Restart()
	}()
	_, err := env.Client().Commit(t.Context(), "once", protocol.Call("counter", "count", "visits"))
	if err != nil || store.Get("visits") != 1 {
		t.Errorf("got %d visits and %v, want one", store.Get("visits"), err)
	}
}

// Each of these uses the same names and the same id. One that saw another's would count nothing.
func TestParallelTestsShareNothing(t *testing.T) {
	for range 4 {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			countAcrossACrash(t)
		})
	}
}

func BenchmarkNew(b *testing.B) {
	for b.Loop() {
		testenv.New(b)
	}
}
