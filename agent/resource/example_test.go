package resource_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A rollback that comes first leaves a marker, which bars the work.
func Example() {
	ctx := context.Background()
	var store resource.Resource[*memory.Tx] = memory.New(memory.NewStore())
	key := protocol.BranchKey{Journal: "0123456789abcdef", Attempt: "01900000-0000-7000-8000-000000000000", Branch: "0"}
	stored, _ := store.Mark(ctx, key, resource.Marker{State: resource.StateRolledBack})
	_, err := store.Begin(ctx, resource.Claim{Key: key, LockWait: time.Second})
	fmt.Println(stored.State, errors.Is(err, resource.ErrMarked))
	// Output: rolled_back true
}
