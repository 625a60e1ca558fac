package commitment_test

import (
	"slices"
	"testing"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// calmBanks has a link timeout so long that a slow machine adds no resync to a trace.
func calmBanks(t *testing.T) (env *testenv.Env, a, b *Bank) {
	t.Helper()
	t.Parallel()
	env = NewEnv(t, coordinator.Config{LinkTimeout: time.Minute})
	return env, New(t, env, "a"), New(t, env, "b")
}

func TestSpanTreeOfACommit(t *testing.T) {
	env, a, b := calmBanks(t)
	ctx, span := env.TracerProvider().Tracer("shop").Start(Context(t), "checkout")
	Got(env.Client().Commit(ctx, "t", a.Move(-30), b.Move(30))).Is(t, protocol.Committed)
	span.End()
	WantSpans(t, env, "t", `
checkout
  syncpoint.transaction
    syncpoint.wave.prepare
      process prepare [a]
      process prepare [b]
    syncpoint.wave.commit
      process commit [a]
      process commit [b]
`)
	for _, span := range env.Spans() {
		switch span.Name() {
		case tracing.SpanPrepareWave:
			Equal(t, "kind", span.SpanKind(), trace.SpanKindProducer)
			Equal(t, "events", len(span.Events()), 3)
			Equal(t, "first event", span.Events()[0].Name, "vote")
		case "process prepare":
			Equal(t, "kind", span.SpanKind(), trace.SpanKindConsumer)
			for _, want := range []attribute.KeyValue{
				attribute.String("messaging.system", "nats"), attribute.String("messaging.operation.type", "process"),
				tracing.AttrID.String("t"), tracing.AttrVote.String("yes"),
			} {
				Equal(t, string(want.Key), slices.Contains(span.Attributes(), want), true)
			}
		}
	}
}

func TestSpanTreeOfAHandoff(t *testing.T) {
	env, a, b := calmBanks(t)
	(<-transfer(t, env, protocol.Options{LastAgent: "b"}, a, b)).Is(t, protocol.Committed)
	WantSpans(t, env, "t", `
syncpoint.transaction
  syncpoint.wave.prepare
    process prepare [a]
  syncpoint.last_agent [b]
    process handoff [b]
  syncpoint.wave.commit
    process commit [a]
`)
}

func TestSpanTreeOfAResync(t *testing.T) {
	env, a, b := calmBanks(t)
	js, err := natsjs.New(env.Conn())
	Succeeds(t, err)
	reached, _ := b.Hold("confirm")
	answer := Submit(t, env, "t", protocol.Options{}, a.Move(-30), b.Call("reserve", 30))
	Reaches(t, reached)
	// Once the frame is acknowledged, only resync can bring the commit back.
	env.Eventually("b has acknowledged the frame", func() bool {
		consumer, err := js.Consumer(t.Context(), subjects.Default.AgentStream("b"), subjects.AgentConsumer(""))
		return err == nil && consumer.CachedInfo().NumAckPending == 0
	})
	b.Participant().Crash()
	b.On("confirm", nil)
	b.Participant().Restart()
	(<-answer).Is(t, protocol.Committed)
	// The first commit at b is the one that crashed.
	WantSpans(t, env, "t", `
syncpoint.transaction
  syncpoint.wave.prepare
    process prepare [a]
    process prepare [b]
  syncpoint.wave.commit
    process commit [a]
    process commit [b]
  syncpoint.resync [b]
    process commit [b]
`)
}

func TestLostLinkBecomesRedelivery(t *testing.T) {
	env, a, b := calmBanks(t)
	tap := NewTap(t, env)
	js, err := natsjs.New(env.Conn())
	Succeeds(t, err)
	env.Eventually("b is waiting for frames", func() bool {
		consumer, err := js.Consumer(t.Context(), subjects.Default.AgentStream("b"), subjects.AgentConsumer(""))
		return err == nil && consumer.CachedInfo().NumWaiting > 0
	})
	b.Participant().Cut()
	answer := transfer(t, env, protocol.Options{}, a, b)
	env.Eventually("a has voted", func() bool { return tap.Kinds("a") == "prepare vote" && tap.Kinds("b") == "prepare" })
	b.Participant().Heal()
	(<-answer).Is(t, protocol.Committed)
	Equal(t, "redeliveries in the timeline", Count(env.Finished("t"), protocol.EventRedelivery), 1)
	Equal(t, "a span of a redelivered record", slices.ContainsFunc(env.Spans(), func(span sdktrace.ReadOnlySpan) bool {
		return slices.Contains(span.Attributes(), tracing.AttrRedelivered.Bool(true))
	}), true)
}

func TestCoordinatorMakesTheRootSpanForAClientThatDoesNotTrace(t *testing.T) {
	env, a, _ := calmBanks(t)
	client, err := coordinator.NewClient(env.Conn(), coordinator.ClientConfig{TracerProvider: noop.NewTracerProvider()})
	Succeeds(t, err)
	defer client.Close()
	Got(client.Commit(Context(t), "t", a.Move(1))).Is(t, protocol.Committed)
	WantSpans(t, env, "t", `
syncpoint.transaction
  syncpoint.last_agent [a]
    process handoff [a]
`)
}
