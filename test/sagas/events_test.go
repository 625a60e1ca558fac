package sagas_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// orders is a stream of the program's own.
type orders struct {
	t  *testing.T
	js natsjs.JetStream
}

func newOrders(t *testing.T, env *testenv.Env) orders {
	t.Helper()
	js, err := natsjs.New(env.Conn())
	Succeeds(t, err)
	o := orders{t, js}
	o.create()
	return o
}

func (o orders) create() {
	_, err := o.js.CreateStream(o.t.Context(), natsjs.StreamConfig{Name: "ORDERS", Subjects: []string{"orders.>"}, MaxMsgSize: 4096})
	Succeeds(o.t, err)
}

func (o orders) messages() (all []*natsjs.RawStreamMsg, bodies string) {
	stream, err := o.js.Stream(o.t.Context(), "ORDERS")
	Succeeds(o.t, err)
	for sequence := range stream.CachedInfo().State.LastSeq {
		msg, err := stream.GetMsg(o.t.Context(), sequence+1)
		Succeeds(o.t, err)
		all, bodies = append(all, msg), bodies+string(msg.Data)
	}
	return all, bodies
}

func (o orders) want(bodies string) {
	o.t.Helper()
	_, got := o.messages()
	Equal(o.t, "messages", got, bodies)
}

func placed(numbers ...int) (messages []protocol.Message) {
	for _, number := range numbers {
		messages = append(messages, protocol.NewMessage("orders.placed", number))
	}
	return messages
}

func TestMessagesGoOutInOrderIfAndOnlyIfTheWorkIsDone(t *testing.T) {
	w := newWorldWith(t, coordinator.Config{})
	ctx, o := Context(t), newOrders(t, w.Env)
	submit := func(tx protocol.Transaction) Answer { return Got(w.Client().Submit(ctx, tx)) }
	first := submit(protocol.Transaction{Branches: []protocol.Branch{w.a.Move(-30), w.b.Move(30)}, Publish: placed(1, 2)}).
		Is(t, protocol.Committed)
	submit(protocol.Transaction{Branches: []protocol.Branch{w.a.Move(5000), w.b.Move(-5000)}, Publish: placed(0)}).
		Is(t, protocol.RolledBack)
	submit(protocol.Transaction{Branches: []protocol.Branch{w.c.Move(1)}, Publish: placed(3)}).Is(t, protocol.Committed)
	submit(protocol.Transaction{Branches: []protocol.Branch{w.c.Move(-5000)}, Publish: placed(0)}).
		Is(t, protocol.RolledBack)
	submit(protocol.Transaction{Steps: []protocol.Step{w.c.Move(1).As("")}, Publish: placed(4)}).Is(t, protocol.Completed)
	submit(protocol.Transaction{Steps: []protocol.Step{w.c.Move(1).As(""), w.c.Move(-5000).As("")}, Publish: placed(0)}).
		Is(t, protocol.Compensated)
	raw := protocol.Message{Subject: "orders.raw", Bytes: []byte{0xff}, Header: map[string]string{"Tenant": "7"}}
	submit(protocol.Transaction{Publish: []protocol.Message{raw}}).Is(t, protocol.Committed)
	all, bodies := o.messages()
	Equal(t, "messages", bodies, "1234\xff")
	Equal(t, "the first is in its transaction's trace", strings.Contains(all[0].Header.Get("traceparent"), first.TraceID), true)
	Equal(t, "header", all[4].Header.Get("Tenant"), "7")
}

func TestMessagesGoOutOnceAcrossACrash(t *testing.T) {
	t.Parallel()
	for _, point := range []testenv.Point{testenv.BeforeDecision, testenv.AfterDecision, testenv.BeforeFinish} {
		t.Run(string(point), func(t *testing.T) {
			w := newWorld(t)
			o, crashed := newOrders(t, w.Env), w.Coordinator().CrashAt(point)
			answer := Go(func() (protocol.Result, error) {
				return w.Client().Submit(Context(t), protocol.Transaction{
					ID: "t", Branches: []protocol.Branch{w.a.Move(-30), w.b.Move(30)}, Publish: placed(1, 2),
				})
			})
			Reaches(t, crashed)
			w.Coordinator().Restart()
			(<-answer).Is(t, protocol.Committed)
			w.Finished("t")
			o.want("12")
		})
	}
}

func TestMessagesWaitForAStreamThatHasGone(t *testing.T) {
	w := newWorld(t)
	o := newOrders(t, w.Env)
	reached, release := w.a.Hold("move")
	_, err := w.Client().Start(Context(t), protocol.Transaction{ID: "t", Branches: []protocol.Branch{w.a.Move(-30)}, Publish: placed(1)})
	Succeeds(t, err)
	Reaches(t, reached)
	Succeeds(t, o.js.DeleteStream(t.Context(), "ORDERS"))
	release()
	Until(t, w.Env, "t", "has failed to publish", func(r protocol.Result) bool { return r.Branches[1].Error != "" })
	o.create()
	w.Finished("t")
	o.want("1")
}

func TestMessageThatKeepsFailingDoesNotRepeatThoseBeforeIt(t *testing.T) {
	w := newWorld(t)
	ctx, o := Context(t), newOrders(t, w.Env)
	heard, err := w.Conn().SubscribeSync("orders.placed")
	Succeeds(t, err)
	full := natsjs.StreamConfig{Name: "FULL", Subjects: []string{"full"}, MaxBytes: 1, Discard: natsjs.DiscardNew}
	_, err = o.js.CreateStream(ctx, full)
	Succeeds(t, err)
	_, err = w.Client().Start(ctx, protocol.Transaction{ID: "t", Publish: append(placed(1), protocol.Message{Subject: "full"})})
	Succeeds(t, err)
	Until(t, w.Env, "t", "has failed thrice", func(r protocol.Result) bool { return Count(r, protocol.EventFailure) >= 3 })
	copies, _, _ := heard.Pending()
	Equal(t, "copies of the first message", copies, 1)
}

func TestOwnTransactionWithMessagesReplacesAnOutbox(t *testing.T) {
	t.Parallel()
	store := NewStore(t, Postgres)
	env := testenv.New(t)
	own, o, ctx := store.Serve(env, "own", agent.Config{}), newOrders(t, env), Context(t)
	for number, statement := range []string{"SELECT 1/0", "UPDATE accounts SET balance = balance + 30 WHERE id = 1"} {
		tx, err := store.DB.BeginTx(ctx, nil)
		Succeeds(t, err)
		_, failed := tx.ExecContext(ctx, statement)
		_, err = env.Client().SubmitWith(ctx, protocol.Transaction{Publish: placed(number)}, postgres.LastAgentSQL(tx, "own"))
		Equal(t, "committed", err == nil, failed == nil)
	}
	o.want("1")
	own.Settles(30)
}

func TestMessageThatCouldNotBePublishedIsRefusedBeforeAnyWork(t *testing.T) {
	w := newWorld(t)
	newOrders(t, w.Env)
	for want, message := range map[string]protocol.Message{
		"no stream takes":       {Subject: "invoices.sent"},
		"belongs to NATS":       {Subject: "$JS.API.STREAM.DELETE.ORDERS"},
		"or to Syncpoint":       {Subject: "syncpoint.journal.0"},
		"a control character":   {Subject: "orders.a\r\nPUB b"},
		"would steer JetStream": {Subject: "orders.a", Header: map[string]string{"nats-rollup": "all"}},
		"has a line break":      {Subject: "orders.a", Header: map[string]string{"A": "b\r\nNats-Rollup: all"}},
		"its stream takes 4096": {Subject: "orders.a", Bytes: make([]byte, 4096)},
		"too large":             {Subject: "orders.a", Bytes: make([]byte, protocol.MaxPayloadBytes)},
	} {
		work := protocol.Transaction{Branches: []protocol.Branch{w.a.Move(1)}, Publish: []protocol.Message{message}}
		_, err := w.Client().Submit(Context(t), work)
		Fails(t, err, protocol.ErrInvalid, want)
	}
	Equal(t, "operations run", w.a.Runs("move"), 0)
}

// background runs a loop until the function that it returns is called, or the test ends.
func background(t *testing.T, loop func(ctx context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := loop(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

func TestTriggerStartsOneSagaForEachMessageAndContinuesItsTrace(t *testing.T) {
	w := newWorldWith(t, coordinator.Config{})
	ctx, o := Context(t), newOrders(t, w.Env)
	const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
	for _, body := range []string{"1", "skip", "10", "100"} {
		header := nats.Header{"Traceparent": {"00-" + traceID + "-00f067aa0ba902b7-01"}}
		_, err := o.js.PublishMsg(ctx, &nats.Msg{Subject: "orders.placed", Data: []byte(body), Header: header})
		Succeeds(t, err)
	}
	var built atomic.Int64
	trigger := func(ctx context.Context) error {
		config := coordinator.TriggerConfig{Stream: "ORDERS", Consumer: "billing"}
		return w.Client().Trigger(ctx, config, func(_ context.Context, msg *nats.Msg) (protocol.Transaction, error) {
			if built.Add(1) == 1 {
				return protocol.Transaction{}, errOutage
			}
			if amount, err := strconv.ParseInt(string(msg.Data), 10, 64); err == nil {
				return protocol.Transaction{Steps: []protocol.Step{w.a.Move(amount).As("bill")}}, nil
			}
			return protocol.Transaction{}, nil
		})
	}
	// The second round has lost its consumer, and gets every message again.
	for range 2 {
		stop := background(t, trigger)
		w.Eventually("all messages are acknowledged", func() bool {
			consumer, err := o.js.Consumer(ctx, "ORDERS", "billing")
			return err == nil && consumer.CachedInfo().AckFloor.Stream == 4
		})
		stop()
		Succeeds(t, o.js.DeleteConsumer(ctx, "ORDERS", "billing"))
	}
	started := 0
	for result, err := range w.Client().All(ctx, protocol.Filter{}) {
		Succeeds(t, err)
		Equal(t, "trace", w.Finished(result.ID).TraceID, traceID)
		started++
	}
	Equal(t, "sagas", started, 3)
	w.a.Settles(111)
	Fails(t, w.Client().Trigger(ctx, coordinator.TriggerConfig{Stream: "MISSING", Consumer: "billing"}, nil),
		protocol.ErrInvalid, "stream not found")
}

func TestDurableFollowerGetsFinishedStuckAndDamagedEventsAcrossCrashes(t *testing.T) {
	w := newWorld(t)
	ctx, events := Context(t), make(chan string, 10)
	var failed atomic.Bool
	follow := func(ctx context.Context) error {
		return w.Client().Follow(ctx, "audit", func(_ context.Context, event protocol.Lifecycle) error {
			if !failed.Swap(true) {
				return errOutage
			}
			events <- strings.TrimSpace(fmt.Sprint(event.Kind, " ", event.ID, " ", event.Outcome, event.Step))
			return nil
		})
	}
	expect := func(want string) {
		t.Helper()
		Equal(t, "event", Reaches(t, events), want)
	}
	// The coordinator crashes between the journal's entry and its event.
	Got(w.Client().Saga(ctx, "done", w.a.Move(1).As(""))).Is(t, protocol.Completed)
	w.Coordinator().Crash()
	w.Coordinator().Restart()
	background(t, follow)
	expect("finished done completed")

	w.a.On("compensate", failing)
	w.run(quickly(w.a.Move(1).As("hold"), 1), w.c.Move(-5000).As("no"))
	expect("stuck s hold")

	crashed := w.c.Participant().CrashAt(testenv.AfterCommit)
	Submit(t, w.Env, "t", protocol.Options{}, w.b.Move(1), w.c.Move(1))
	Reaches(t, crashed)
	_, err := w.Client().Operator("ops").Force(ctx, "t", protocol.RolledBack)
	Succeeds(t, err)
	w.c.Participant().Restart()
	expect("damaged t damaged")
}
