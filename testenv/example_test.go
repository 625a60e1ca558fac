package testenv_test

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// This is the body of a test, which cuts an agent's link in the commit wave.
func Example() {
	_ = func(t *testing.T) {
		env := testenv.New(t)
		stock := testenv.Agent(env, "stock", memory.New(memory.NewStore()))
		agent.Handle(stock, "take", func(ctx context.Context, tx *memory.Tx, sku string) (int64, error) { return tx.Add(ctx, sku, -1) })

		env.Participant("stock").CutAt(testenv.BeforeCommit)
		result, err := env.Client().Submit(t.Context(), protocol.Transaction{
			ID: "order-17", Branches: []protocol.Branch{protocol.Call("stock", "take", "lamp")},
			Options: protocol.Options{LastAgent: protocol.NoLastAgent, WaitForOutcome: protocol.WaitNo},
		})
		if err != nil || !result.ResyncInProgress {
			t.Fatalf("got %+v and %v, want a commit with resync in progress", result, err)
		}
		env.Participant("stock").Heal()
		t.Log(env.SpanTree("order-17"))
	}
}
