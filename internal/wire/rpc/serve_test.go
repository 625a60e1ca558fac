package rpc_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestBacklogThatOutlastsTheRepeatsIsWorkedOff(t *testing.T) {
	const callers, cost, namespace = 200, 20 * time.Millisecond, subjects.Namespace("test")
	conn := banktest.Connect(t, banktest.StartNATS(t, nil).ClientURL())
	_, err := rpc.Serve(conn, namespace.Request(0), func(msg *nats.Msg) {
		time.Sleep(cost)
		_ = msg.Respond([]byte("{}"))
	})
	banktest.Succeeds(t, err)
	caller, err := rpc.New(conn, namespace)
	banktest.Succeeds(t, err)
	defer caller.Close()

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var answered atomic.Int64
	var calls sync.WaitGroup
	for range callers {
		calls.Go(func() {
			if _, err := caller.Call(ctx, 0, &protocol.Request{Verb: protocol.VerbInfo}); err == nil {
				answered.Add(1)
			}
		})
	}
	calls.Wait()
	banktest.Equal(t, "calls that were answered", answered.Load(), callers)
}
