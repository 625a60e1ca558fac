package failures_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// adjustConsumers changes the settings of b's consumers behind the product's back.
func (w world) adjustConsumers(t *testing.T, adjust func(*natsjs.ConsumerConfig)) {
	t.Helper()
	js, err := natsjs.New(w.Conn())
	Succeeds(t, err)
	for _, name := range []string{subjects.AgentConsumer(""), subjects.ShardConsumer(0)} {
		consumer, err := js.Consumer(t.Context(), subjects.Default.AgentStream("b"), name)
		Succeeds(t, err)
		config := consumer.CachedInfo().Config
		adjust(&config)
		_, err = js.UpdateConsumer(t.Context(), subjects.Default.AgentStream("b"), config)
		Succeeds(t, err)
	}
}

func TestAckWaitThatRunsOutInTheClientsBufferDoublesNoEffect(t *testing.T) {
	w := newWorld(t, Memory, Postgres)
	w.adjustConsumers(t, func(c *natsjs.ConsumerConfig) { c.AckWait = time.Millisecond })
	tap := NewTap(t, w.Env)
	// While the link is cut, the server delivers again and again into a buffer that nobody reads.
	w.b.Participant().Cut()
	progress, finish := w.load(t)
	w.Eventually("a has voted", func() bool { return tap.Kinds("a") == "prepare vote" })
	w.b.Participant().Heal()
	progress()
	finish()
	js, err := natsjs.New(w.Conn())
	Succeeds(t, err)
	w.Eventually("the redeliveries have ended", func() bool {
		consumer, err := js.Consumer(t.Context(), subjects.Default.AgentStream("b"), subjects.AgentConsumer(""))
		return err == nil && consumer.CachedInfo().NumAckPending == 0 && consumer.CachedInfo().NumRedelivered == 0
	})
}

func TestHealthyTransactionsFlowPastMoreStuckOnesThanMaxAckPending(t *testing.T) {
	w := newWorld(t, Memory, Memory)
	w.adjustConsumers(t, func(c *natsjs.ConsumerConfig) { c.MaxAckPending = 2 })
	const stuck = 20
	_, release := w.b.Hold("read")
	for i := range stuck {
		Submit(t, w.Env, fmt.Sprint("stuck", i), protocol.Options{}, w.b.Read())
		w.Eventually("it has reached b", func() bool { return w.b.Runs("read") > i })
	}
	(<-w.transfer(t, protocol.Options{})).Is(t, protocol.Committed)
	release()
	w.settles(t, 30)
}

func TestCommitThatFailsMoreOftenThanAnyDeliveryLimitStaysVisibleAndFinishes(t *testing.T) {
	w := newWorld(t, Memory, OnePhase)
	w.adjustConsumers(t, func(c *natsjs.ConsumerConfig) { c.MaxDeliver = 1 })
	w.b.On("confirm", func(context.Context, Move) error { return errors.New("the ledger is closed") })
	answer := Submit(t, w.Env, "t", protocol.Options{}, w.a.Move(-30), w.b.Call("reserve", 30))
	w.Eventually("it is listed with its error", func() bool {
		page, err := w.Client().List(Context(t), protocol.Filter{Attention: true})
		return err == nil && w.b.Runs("confirm") > 10 &&
			len(page.Results) == 1 && page.Results[0].Branches[1].Error == "the ledger is closed"
	})
	w.b.On("confirm", nil)
	(<-answer).Is(t, protocol.Committed)
	Equal(t, "confirms", w.b.Change(Confirmed), 1)
	w.settles(t, 30)
}
