package work_test

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestWorkThatIsCancelledBeforeItsTurnDoesNotRun(t *testing.T) {
	res, owner := memory.New(memory.NewStore()), resource.Owner{Namespace: "test", Agent: "a"}
	traits, err := res.Open(t.Context(), owner)
	if err != nil {
		t.Fatal(err)
	}
	worker := work.New(t.Context(), res, owner, traits, func(string) (work.Operation[*memory.Tx], bool) {
		t.Error("the operation was looked for")
		return work.Operation[*memory.Tx]{}, false
	})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	reply := worker.Do(ctx, &protocol.Record{Kind: protocol.KindStep, Calls: []protocol.Invocation{{Op: "add"}}}).Reply
	if reply.Kind != protocol.KindFailure {
		t.Errorf("got %+v, want a failure", reply)
	}
}
