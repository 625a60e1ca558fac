package coordinator_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/examples/local"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// withBanks runs an example with the agents north and south, each of which has 100 and can add to that.
func withBanks(example func(ctx context.Context, client *coordinator.Client) error) {
	local.Main(func(ctx context.Context, d *local.Deployment) error {
		for _, name := range []string{"north", "south"} {
			store := memory.NewStore()
			store.Set("cents", 100)
			bank := agent.New(d.Conn, name, memory.New(store), agent.Config{})
			agent.Handle(bank, "add", func(ctx context.Context, tx *memory.Tx, cents int64) (int64, error) {
				balance, err := tx.Add(ctx, "cents", cents)
				if err == nil && balance < 0 {
					err = agent.Refuse("insufficient funds")
				}
				return balance, err
			}).Compensate(func(ctx context.Context, tx *memory.Tx, cents, _ int64) error {
				_, err := tx.Add(ctx, "cents", -cents)
				return err
			})
			if err := d.Start(ctx, bank); err != nil {
				return err
			}
		}
		return example(ctx, d.Client)
	})
}

func ExampleClient_Commit() {
	withBanks(func(ctx context.Context, client *coordinator.Client) error {
		for _, id := range []string{"pay-1", "pay-1", "pay-2"} {
			result, err := client.Commit(ctx, id, protocol.Call("north", "add", -70), protocol.Call("south", "add", 70))
			fmt.Println(result.Outcome, err)
		}
		return nil
	})
	// Output:
	// committed <nil>
	// committed <nil>
	// rolled_back transaction "pay-2": rolled back: refused at north: insufficient funds
}

func ExampleClient_Saga() {
	withBanks(func(ctx context.Context, client *coordinator.Client) error {
		result, err := client.Saga(ctx, "pay-1",
			protocol.Call("south", "add", 500).As("give"), protocol.Call("north", "add", -500).As("take"))
		for _, step := range result.Steps {
			fmt.Println(step.Name, step.State)
		}
		if errors.Is(err, protocol.ErrCompensated) {
			return nil
		}
		return err
	})
	// Output:
	// give compensated
	// take refused
}

func ExampleClient_Do() {
	withBanks(func(ctx context.Context, client *coordinator.Client) error {
		result, err := client.Do(ctx, "halve", func(ctx context.Context, v *coordinator.Conversation) error {
			balance, err := coordinator.Call[int64](ctx, v, protocol.Call("north", "add", 0))
			if err != nil {
				return err
			}
			return v.AtCommit(protocol.Call("north", "add", -balance/2), protocol.Call("south", "add", balance/2))
		})
		if err != nil {
			return err
		}
		balance, err := protocol.Value[int64](result, "south")
		fmt.Println(balance)
		return err
	})
	// Output: 150
}

func ExampleClient_OpenJob() {
	withBanks(func(ctx context.Context, client *coordinator.Client) error {
		for _, row := range []string{"row 1", "row 2"} {
			job, err := client.OpenJob(ctx, "import", coordinator.JobConfig{})
			if err != nil {
				return err
			}
			fmt.Printf("resuming after %q\n", job.Status().Progress.Last.CommitID)
			_, err = job.Submit(ctx, protocol.Transaction{
				Branches: []protocol.Branch{protocol.Call("north", "add", 1)},
				Options:  protocol.Options{CommitID: row},
			})
			if err := errors.Join(err, job.Abort(ctx)); err != nil {
				return err
			}
		}
		return nil
	})
	// Output:
	// resuming after ""
	// resuming after "row 1"
}
