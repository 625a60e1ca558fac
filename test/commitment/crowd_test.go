package commitment_test

import (
	"fmt"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestCrowdBehindOneRowLeavesTheConnectionsToOtherRows(t *testing.T) {
	t.Parallel()
	store := NewStore(t, Postgres)
	env := NewUntraced(t, coordinator.Config{})
	bank := store.Serve(env, "bank", agent.Config{})
	holder, err := store.DB.BeginTx(t.Context(), nil)
	Succeeds(t, err)
	_, err = holder.ExecContext(t.Context(), "UPDATE accounts SET balance = balance WHERE id = 1")
	Succeeds(t, err)

	const crowd = 200
	for n := range crowd {
		_, err := env.Client().Start(Context(t), protocol.Transaction{ID: fmt.Sprint(n), Branches: []protocol.Branch{bank.Move(1)}})
		Succeeds(t, err)
	}
	Got(env.Client().Commit(Context(t), "other", protocol.Call("bank", "move", Move{Account: 2, Amount: 1}))).Is(t, protocol.Committed)
	// Had they waited in the database, each would have had to time out there before the other got a connection.
	again := 0
	Succeeds(t, holder.Rollback())
	for n := range crowd {
		result := env.Finished(fmt.Sprint(n))
		if Equal(t, "outcome", result.Outcome, protocol.Committed); result.Attempts > 1 {
			again++
		}
	}
	if bank.Settles(crowd); again > crowd/4 {
		t.Errorf("%d of %d have run again", again, crowd)
	}
}
