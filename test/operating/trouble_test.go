package operating_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func (w world) trouble() (groups []protocol.Trouble, summaries string) {
	w.t.Helper()
	groups, err := w.Client().Trouble(w.ctx)
	Succeeds(w.t, err)
	for _, group := range groups {
		summaries += group.Summary + ". "
	}
	return groups, strings.TrimSpace(summaries)
}

func (w world) carryOut(verb protocol.Verb, filter protocol.Filter, want int) (failed []string) {
	w.t.Helper()
	bulk, err := w.Client().Operator("ops").Plan(w.ctx, verb, filter)
	Succeeds(w.t, err)
	Equal(w.t, "the count to confirm", len(bulk.IDs), want)
	bulk.Rate = 2000
	for id, err := range bulk.Run(w.ctx) {
		if want--; err != nil {
			failed = append(failed, id)
		}
	}
	Equal(w.t, "those without a report", want, 0)
	return failed
}

func TestOneInDoubtComesBeforeAThousandStuckSagasWhichOneVerbMends(t *testing.T) {
	w := newWorld(t, coordinator.Config{Shards: 2, TracerProvider: noop.NewTracerProvider()})
	// The world's context gives all calls one minute together, which a thousand sagas can use up on a busy machine.
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	w.ctx = ctx
	last := New(t, w.Env, "last")
	cut := last.Participant().CutAt(testenv.AfterCommit)
	answer := Go(func() (protocol.Result, error) {
		return w.Client().Submit(ctx, protocol.Transaction{
			ID: "doubt", Options: protocol.Options{LastAgent: "last"}, Branches: []protocol.Branch{w.b.Move(1), last.Move(1)},
		})
	})
	Reaches(t, cut)

	var failures atomic.Int64
	w.a.On("compensate", func(context.Context, Move) error {
		return fmt.Errorf(`request %d: relation "returns" does not exist`, failures.Add(1))
	})
	move := w.a.Move(1).As("reserve")
	move.Retry = protocol.Retry{Initial: protocol.Duration(time.Hour), Max: protocol.Duration(time.Hour)}
	for i := range 1000 {
		w.start(fmt.Sprint("order-", i), protocol.Labels{}, move, w.a.Move(-1_000_000).As("refused"))
	}
	w.Eventually("each has failed", func() bool { return failures.Load() >= 1000 })
	var groups []protocol.Trouble
	w.Eventually("all are stuck", func() bool {
		var summaries string
		groups, summaries = w.trouble()
		return summaries == "1 transaction is in doubt, and waits for last. 1000 sagas fail to undo move at a."
	})
	Equal(t, "the cause", strings.HasSuffix(groups[1].Cause, `relation "returns" does not exist`), true)
	Equal(t, "in doubt", w.ids(protocol.Filter{InDoubt: true}), "doubt")
	Equal(t, "the first group", w.ids(protocol.Filter{Trouble: groups[0].Key}), "doubt")

	w.a.On("compensate", nil)
	Equal(t, "failures", len(w.carryOut(protocol.VerbRetry, protocol.Filter{Trouble: groups[1].Key}, 1000)), 0)
	last.Participant().Heal()
	(<-answer).Is(t, protocol.Committed)
	w.Eventually("all is mended", func() bool { return w.ids(protocol.Filter{Unfinished: true}) == "" })
	w.a.Settles(0)
}

func TestSagaThatWaitsForAnOfflineAgentNeedsAttention(t *testing.T) {
	w := newWorld(t, coordinator.Config{})
	w.b.Participant().Stop()
	w.start("s", protocol.Labels{}, w.a.Move(1).As("first"), w.b.Move(1).As("second"))
	w.Eventually("it is listed", func() bool { return w.ids(protocol.Filter{Attention: true}) == "s" })
	_, summaries := w.trouble()
	Equal(t, "trouble", summaries, "1 saga waits for b, which is offline.")
	w.shows("s", `"offline":"b"`)
	w.b.Participant().Restart()
	Equal(t, "outcome", w.Finished("s").Outcome, protocol.Completed)
}

func TestVerbForManyTouchesOnlyWhatMatchesAndReportsWhatItCouldNotDo(t *testing.T) {
	w := newWorld(t, coordinator.Config{})
	mine, pivot := labelled("batch=7"), w.a.Move(10).As("pivot")
	pivot.Pivot = true
	w.start("early", mine, w.a.Move(1).As("move"), pause)
	w.start("late", mine, pivot, pause)
	w.start("other", labelled("batch=8"), w.a.Move(100).As("move"), pause)
	w.Advance(0)
	_, err := w.Client().Operator("ops").Plan(w.ctx, protocol.VerbCancel, protocol.Filter{Limit: 5})
	Fails(t, err, protocol.ErrInvalid, "with a filter")

	filter := protocol.Filter{Labels: mine}
	Equal(t, "not cancelled", fmt.Sprint(w.carryOut(protocol.VerbCancel, filter, 2)), "[late]")
	w.Finished("early")
	w.carryOut(protocol.VerbTerminate, filter, 1)
	_, summaries := w.trouble()
	Equal(t, "trouble", summaries, "1 transaction is damaged.")
	w.carryOut(protocol.VerbForget, filter, 1)
	Equal(t, "unfinished", w.ids(protocol.Filter{Unfinished: true}), "other")
	w.a.Settles(110)
}

func TestVerbForManyKeepsToItsRateAndStopsWhenItsLoopIsLeft(t *testing.T) {
	w := newWorld(t, coordinator.Config{})
	for i := range 20 {
		w.start(fmt.Sprint("s", i), protocol.Labels{}, pause)
	}
	bulk, err := w.Client().Operator("ops").Plan(w.ctx, protocol.VerbCancel, protocol.Filter{IDPrefix: "s"})
	Succeeds(t, err)
	bulk.Rate = 1
	for _, err := range bulk.Run(w.ctx) {
		Succeeds(t, err)
		break
	}
	if left := len(strings.Fields(w.ids(protocol.Filter{Unfinished: true}))); left < 10 || left == 20 {
		t.Errorf("%d of 20 are left", left)
	}
}
