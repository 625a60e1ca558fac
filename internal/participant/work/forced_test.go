package work_test

import (
	"context"
	"encoding/json"
	"errors"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// losesRollbacks rolls a prepared branch back, and then reports a broken connection.
type losesRollbacks struct{ *memory.Resource }

var errBroken = errors.New("the connection broke")

func (l losesRollbacks) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	return errors.Join(l.Resource.Finish(ctx, key, commit), errBroken)
}

func TestALatePrepareDoesNotRunAgainInTheMiddleOfAForcedRollback(t *testing.T) {
	ctx, owner := t.Context(), resource.Owner{Namespace: "test", Agent: "a"}
	res := losesRollbacks{memory.New(memory.NewStore())}
	traits, err := res.Open(ctx, owner)
	if err != nil {
		t.Fatal(err)
	}
	worker := work.New(ctx, res, owner, traits, func(string) (work.Operation[*memory.Tx], bool) {
		return work.Operation[*memory.Tx]{Run: func(ctx context.Context, tx *memory.Tx, _ json.RawMessage) (json.RawMessage, error) {
			_, err := tx.Add(ctx, "n", 1)
			return json.RawMessage("1"), err
		}}, true
	})
	key := protocol.BranchKey{Journal: "0123456789abcdef", Attempt: "01900000-0000-7000-8000-000000000000", Branch: "0"}
	prepare := &protocol.Record{Kind: protocol.KindPrepare, BranchKey: key, Calls: []protocol.Invocation{{Op: "add"}}}

	if reply := worker.Do(ctx, prepare).Reply; reply.Vote != protocol.VoteYes {
		t.Fatalf("the first copy got %+v, want a yes", reply)
	}
	if _, err := worker.Force(ctx, key, &protocol.Forced{Outcome: protocol.RolledBack, By: "ops"}); !errors.Is(err, errBroken) {
		t.Fatalf("forcing gave %v, want it to stop half way", err)
	}
	if reply := worker.Do(ctx, prepare).Reply; reply.Vote != protocol.VoteNo {
		t.Errorf("the late copy got %+v, want a no", reply)
	}
	if scan, err := worker.Scan(ctx); err != nil || len(scan.InDoubt) > 0 {
		t.Errorf("in doubt: %+v, %v; want nothing", scan.InDoubt, err)
	}
}
