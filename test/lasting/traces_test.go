package lasting_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
	"github.com/syncpoint-go/syncpoint/tracing"
)

func TestTraceIsOneTreeAfterAKillAtEachPoint(t *testing.T) {
	t.Parallel()
	twoPhase := []testenv.Point{
		testenv.VoteReceived, testenv.BeforeDecision, testenv.AfterDecision, testenv.AckReceived, testenv.BeforeFinish,
	}
	for name, c := range map[string]struct {
		work   func(a, b *Bank) protocol.Transaction
		points []testenv.Point
		spans  []string
	}{
		"commit": {
			func(a, b *Bank) protocol.Transaction { return transfer("t", a, b) },
			twoPhase, []string{tracing.SpanPrepareWave, tracing.SpanCommitWave},
		},
		"handoff": {func(a, b *Bank) protocol.Transaction {
			tx := transfer("t", a, b)
			tx.LastAgent = "b"
			return tx
		}, append([]testenv.Point{testenv.BeforeHandoff, testenv.AfterHandoff}, twoPhase...),
			[]string{tracing.SpanPrepareWave, tracing.SpanLastAgent, tracing.SpanCommitWave}},
		"saga": {func(a, b *Bank) protocol.Transaction {
			both := protocol.Step{Name: "both", Branches: transfer("", a, b).Branches, Undo: transfer("", b, a).Branches}
			return protocol.Transaction{ID: "t", Steps: []protocol.Step{a.Move(1).As("first"), both, b.Move(-5000).As("refused")}}
		}, twoPhase, []string{tracing.SpanStep, tracing.SpanCompensate, tracing.SpanPrepareWave, tracing.SpanCommitWave}},
	} {
		for _, point := range c.points {
			t.Run(name+"/"+string(point), func(t *testing.T) {
				t.Parallel()
				env := NewEnv(t, coordinator.Config{Logger: Quiet})
				work := c.work(New(t, env, "a"), New(t, env, "b"))
				// The root is then the coordinator's to make.
				client, err := coordinator.NewClient(env.Conn(), coordinator.ClientConfig{TracerProvider: noop.NewTracerProvider()})
				Succeeds(t, err)
				defer client.Close()
				// The start is kept in milliseconds.
				crashed, began := env.Coordinator().CrashAt(point), time.Now().Add(-time.Millisecond)
				answer := Go(func() (protocol.Result, error) { return client.Submit(Context(t), work) })
				Reaches(t, crashed)
				env.Coordinator().Crash()
				killed := time.Now()
				// What the coordinator has ended so far was still in its batch.
				lost := len(env.Spans())
				env.StartCoordinator()
				<-answer
				env.Finished("t")
				var spans []sdktrace.ReadOnlySpan
				env.Eventually("the root has ended", func() bool {
					spans = nil
					for i, span := range env.Spans() {
						if i >= lost || strings.HasPrefix(span.Name(), "process ") {
							spans = append(spans, span)
						}
					}
					return slices.ContainsFunc(spans, func(span sdktrace.ReadOnlySpan) bool { return !span.Parent().IsValid() })
				})
				root := checkTree(t, spans, c.spans)
				// If the kill came before anything was journalled or sent, the client's repeat begins the trace.
				underWay := slices.ContainsFunc(env.Spans()[:lost], func(span sdktrace.ReadOnlySpan) bool {
					return span.Parent().IsValid()
				})
				if !root.StartTime().After(began) || underWay && root.StartTime().After(killed) || !root.EndTime().After(killed) {
					t.Errorf("the root runs from %s to %s after the submission, and the kill came at %s",
						root.StartTime().Sub(began), root.EndTime().Sub(began), killed.Sub(began))
				}
			})
		}
	}
}

// checkTree demands one root with all else below it and within its time, and a span of each name.
func checkTree(t *testing.T, spans []sdktrace.ReadOnlySpan, names []string) (root sdktrace.ReadOnlySpan) {
	t.Helper()
	byID := map[trace.SpanID]sdktrace.ReadOnlySpan{}
	for _, span := range spans {
		if byID[span.SpanContext().SpanID()] != nil {
			t.Errorf("%s was exported twice", span.Name())
		}
		byID[span.SpanContext().SpanID()] = span
		if !span.Parent().IsValid() {
			Equal(t, "there is another root", root != nil, false)
			root = span
		}
	}
	for _, span := range spans {
		names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == span.Name() })
		switch parent := byID[span.Parent().SpanID()]; {
		case span == root:
		case parent == nil:
			t.Errorf("the parent of %s %v is missing", span.Name(), span.Attributes())
		case span.StartTime().Before(parent.StartTime().Add(-time.Millisecond)) || span.EndTime().Before(span.StartTime()):
			t.Errorf("%s runs from %s to %s, and its parent starts at %s",
				span.Name(), span.StartTime(), span.EndTime(), parent.StartTime())
		}
	}
	Equal(t, "missing spans", fmt.Sprint(names), "[]")
	return root
}

func TestTraceShowsWhomASagaWaitsFor(t *testing.T) {
	t.Parallel()
	env := NewEnv(t, coordinator.Config{Logger: Quiet})
	away := New(t, env, "away")
	away.GoesAway()
	shows := func(agent, step string) {
		env.Eventually("the trace shows the wait for "+agent, func() bool {
			return slices.ContainsFunc(env.Spans(), func(span sdktrace.ReadOnlySpan) bool {
				return span.Name() == tracing.SpanWaiting && slices.Contains(span.Attributes(), tracing.AttrAgent.String(agent)) &&
					slices.Contains(span.Attributes(), tracing.AttrStep.String(step))
			})
		})
	}
	token := awaitApproval(t, env, away.Move(1).As("pay"))
	shows("approver", "approve")
	Succeeds(t, Got(env.Client().Complete(Context(t), token, nil)).Err)
	env.Coordinator().Restart()
	shows("away", "pay")
	away.Participant().Restart()
	env.Finished("s")
	checkTree(t, env.Spans(), []string{tracing.SpanSaga, tracing.SpanStep})
}
