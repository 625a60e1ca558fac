package memory_test

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
)

func TestConformance(t *testing.T) {
	for name, open := range map[string]func(*memory.Store) *memory.Resource{"two-phase": memory.New, "one-phase": memory.NewOnePhase} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			resourcetest.Run(t, func(*testing.T) resourcetest.Store[*memory.Tx] {
				store := memory.NewStore()
				return resourcetest.Store[*memory.Tx]{
					New: func(*testing.T) resource.Resource[*memory.Tx] { return open(store) },
					Write: func(ctx context.Context, tx *memory.Tx, counter string, amount int64) error {
						_, err := tx.Add(ctx, counter, amount)
						return err
					},
					Read: func(_ context.Context, tx *memory.Tx, counter string) (int64, error) { return tx.Get(counter), nil },
				}
			})
		})
	}
}
