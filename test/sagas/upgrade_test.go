package sagas_test

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// The inputs of two versions of a service. The second has a discount on the order, and one on a line.
type (
	oldLine  struct{ Cents int64 }
	oldOrder struct{ Lines []oldLine }
	newLine  struct {
		Cents  int64
		Coupon int64 `json:"coupon,omitempty"`
	}
	newOrder struct {
		Lines    []newLine
		Discount int64 `json:"discount,omitempty"`
	}
)

func (o oldOrder) price() int64 { return o.Lines[0].Cents }
func (o newOrder) price() int64 { return o.Lines[0].Cents - o.Lines[0].Coupon - o.Discount }

func serveTill[Order interface{ price() int64 }](env *testenv.Env, data *memory.Store) {
	agent.Handle(testenv.Agent(env, "till", memory.New(data)), "charge", func(ctx context.Context, tx *memory.Tx, in Order) (int64, error) {
		return tx.Add(ctx, "charged", in.price())
	}).Compensate(func(ctx context.Context, tx *memory.Tx, in Order, _ int64) error {
		_, err := tx.Add(ctx, "charged", -in.price())
		return err
	})
}

func TestOldReplicaNeverGetsAnArgumentThatItWouldDrop(t *testing.T) {
	t.Parallel()
	for name, order := range map[string]newOrder{
		"an argument": {Lines: []newLine{{Cents: 100}}, Discount: 90}, "a field within one": {Lines: []newLine{{Cents: 100, Coupon: 90}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			env, data, ctx := testenv.NewWith(t, coordinator.Config{Logger: Quiet}), memory.NewStore(), Context(t)
			b, charge := New(t, env, "b"), protocol.Call("till", "charge", order)
			serveTill[oldOrder](env, data)
			serveTill[newOrder](env, data)
			for range 20 {
				Got(env.Client().Commit(ctx, "", charge, b.Move(1))).Is(t, protocol.Committed)
				steps := []protocol.Step{charge.As("charge"), b.Move(-5000).As("refused")}
				Got(env.Client().Submit(ctx, protocol.Transaction{Steps: steps})).Is(t, protocol.Compensated)
				Got(env.Client().Do(ctx, "", func(ctx context.Context, v *coordinator.Conversation) error {
					_, err := v.Call(ctx, charge)
					return err
				})).Is(t, protocol.Committed)
			}
			Equal(t, "charged", data.Get("charged"), 400)

			// The upgrade is taken back between a step and its compensation.
			answer, release := refusedOnRelease(t, env, quickly(charge.As("charge"), 0), b)
			upgraded := env.Replicas("till")[1]
			upgraded.Stop()
			release()
			untilStep(t, env, 0, "waits for a replica that takes it", func(s protocol.StepResult) bool {
				return s.Stuck || s.State == protocol.StateCompensated
			})
			Equal(t, "charged while only the old replica runs", data.Get("charged"), 410)
			upgraded.Restart()
			(<-answer).Is(t, protocol.Compensated)
			Equal(t, "charged", data.Get("charged"), 400)
		})
	}
}
