package sagas_test

import (
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestAMessageIsNotRepeatedWhileALaterOneWaitsForItsStream(t *testing.T) {
	w := newWorld(t)
	o, ctx := newOrders(t, w.Env), Context(t)
	// The window is the shortest that NATS allows, so the retries outlast it.
	audit, err := o.js.CreateStream(ctx, natsjs.StreamConfig{
		Name: "AUDIT", Subjects: []string{"audit"}, Duplicates: 100 * time.Millisecond,
	})
	Succeeds(t, err)
	reached, release := w.a.Hold("move")
	messages := append([]protocol.Message{protocol.NewMessage("audit", 0)}, placed(1)...)
	_, err = w.Client().Start(ctx, protocol.Transaction{ID: "s", Steps: []protocol.Step{w.a.Move(1).As("")}, Publish: messages})
	Succeeds(t, err)
	Reaches(t, reached)
	Succeeds(t, o.js.DeleteStream(ctx, "ORDERS"))
	release()
	Until(t, w.Env, "s", "keeps failing to publish", func(r protocol.Result) bool { return r.Steps[1].Failures >= 4 })
	o.create()
	w.Finished("s")
	o.want("1")
	info, err := audit.Info(ctx)
	Succeeds(t, err)
	Equal(t, "copies of the first message", info.State.Msgs, 1)
}
