package operating_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/flow"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestFiltersCombineAcrossShardsForFinishedAndUnfinishedWork(t *testing.T) {
	w := newWorld(t, coordinator.Config{Shards: 3})
	place := flow.Define[int64, int64]("host", "place")
	agent.Host(testenv.Agent(w.Env, "host", external.New(0)), place, func(*flow.Run, int64) (int64, error) { return 0, nil })
	for i := range 5 {
		_, err := w.Client().Submit(w.ctx, protocol.Transaction{
			ID: fmt.Sprint("pay-", i), Branches: []protocol.Branch{w.a.Move(1)},
			Options: protocol.Options{Labels: labelled(fmt.Sprint("customer=c-", i%2), "shop=<north> é=")},
		})
		Succeeds(t, err)
	}
	// Attempts have their times in milliseconds.
	between := time.Now().Add(5 * time.Millisecond)
	w.Eventually("the clock has moved", func() bool { return time.Since(between) > 5*time.Millisecond })
	w.start("order-1", labelled("customer=c-1"), w.b.Move(1).As("move"), pause)
	_, err := place.Run(w.ctx, w.Client(), "order-2", 0)
	Succeeds(t, err)
	v, err := w.Client().Begin(w.ctx, "talk", protocol.Options{Labels: labelled("customer=c-0")})
	Succeeds(t, err)
	for _, call := range []protocol.Branch{w.b.Move(1), w.b.Read()} {
		_, err = v.Call(w.ctx, call)
		Succeeds(t, err)
	}
	_, err = v.Commit(w.ctx)
	Succeeds(t, err)
	w.Advance(0)

	for range 2 {
		for filter, want := range map[protocol.Filter]string{
			{IDPrefix: "order"}:                                   "order-1 order-2",
			{Labels: labelled("customer=c-1")}:                    "order-1 pay-1 pay-3",
			{Labels: labelled("customer=c-0", "shop=<north> é=")}: "pay-0 pay-2 pay-4",
			{Labels: labelled("customer=c-0"), IDPrefix: "t"}:     "talk",
			{Labels: labelled("customer=c")}:                      "",
			{Since: between}:                                      "order-1 order-2 talk",
			{Until: between, Labels: labelled("customer=c-1")}:    "pay-1 pay-3",
			{State: protocol.StateAwaitingSignal}:                 "order-1",
			{State: protocol.StateCompleted}:                      "order-2",
			{Agent: "b"}:                                          "order-1 talk",
			{Op: "read"}:                                          "talk",
			{Op: "move", Agent: "b", Unfinished: true}:            "order-1",
			{Saga: "place"}:                                       "order-2",
			{Stuck: true}:                                         "",
		} {
			Equal(t, fmt.Sprintf("%+v", filter), w.ids(filter), want)
		}
		w.restart()
	}
}

func TestLabelsPastTheirLimitsAreRefused(t *testing.T) {
	w := newWorld(t, coordinator.Config{})
	most := []string{strings.Repeat("k", protocol.MaxNameBytes) + "=" + strings.Repeat("v", protocol.MaxIDBytes)}
	for i := range protocol.MaxLabels - 1 {
		most = append(most, fmt.Sprint(i, "="))
	}
	w.start("most", labelled(most...), pause)
	for want, labels := range map[string]protocol.Labels{
		"at most 16":     labelled(append(most, "one=more")...),
		"key of a label": labelled("k" + most[0]),
		"limit is 200":   labelled(most[0] + "v"),
		"UTF-8":          labelled("k=\xff"), "no '='": protocol.LabelsOf(map[string]string{"a=b": ""}),
	} {
		_, err := w.Client().Start(w.ctx, protocol.Transaction{Steps: []protocol.Step{pause}, Options: protocol.Options{Labels: labels}})
		Fails(t, err, protocol.ErrInvalid, want)
	}
}

func TestArgumentsShowWhileWorkIsUnfinishedAndAfterwards(t *testing.T) {
	w := newWorld(t, coordinator.Config{})
	w.start("saga", protocol.Labels{}, w.a.Move(1).As("first"),
		protocol.Call("a", "move", map[string]any{"account": 2, "amount": protocol.From("first")}).As("second"),
		protocol.Step{Name: "both", Branches: []protocol.Branch{w.b.Move(3)}, Undo: []protocol.Branch{w.b.Move(-3)}}, pause)
	w.Advance(0)
	reached, release := w.b.Hold("move")
	answer := Submit(t, w.Env, "pair", protocol.Options{LastAgent: "b"}, w.a.Move(5), w.a.Read(), w.b.Move(6))
	Reaches(t, reached)
	check := func() {
		w.shows("saga", fmt.Sprintf(`"args":{"account":2,"amount":%d}`, Opening+1),
			`"undo":[{"agent":"b","op":"move","args":{"account":1,"amount":-3}}]`)
		w.shows("pair", `"op":"move","args":{"account":1,"amount":5},"more":[{"agent":"a","op":"read","args":{"account":1}}]`, `"amount":6`)
	}
	check()
	w.restart()
	check()
	release()
	<-answer
	_, err := w.Client().Signal(w.ctx, "saga", "go", nil)
	Succeeds(t, err)
	w.Finished("saga")
	w.Finished("pair")
	w.restart()
	check()
}

type payment struct {
	Cents int `json:"cents"`
	Cards []struct {
		Number string `json:"number"`
		Holder string `json:"holder"`
	} `json:"cards"`
}

func TestHiddenArgumentsShowNowhere(t *testing.T) {
	for _, everywhere := range []bool{false, true} {
		t.Run(fmt.Sprint("the deployment hides all: ", everywhere), func(t *testing.T) {
			w := newWorld(t, coordinator.Config{HideArguments: everywhere})
			till := testenv.Agent(w.Env, "till", memory.New(memory.NewStore()))
			charge := agent.Handle(till, "charge", func(context.Context, *memory.Tx, payment) (int, error) { return 0, nil }).
				Compensate(func(context.Context, *memory.Tx, payment, int) error { return nil })
			if !everywhere {
				charge.Hide("cards.number")
			}
			call := protocol.Call("till", "charge", map[string]any{
				"cents": 9, "cards": []map[string]string{{"NUMBER": "secret", "holder": "name"}},
			})
			two := protocol.Step{Name: "two", Branches: []protocol.Branch{call}, Undo: []protocol.Branch{call}}
			w.start("saga", protocol.Labels{}, call.As("one"), two, pause)
			_, err := w.Client().Commit(w.ctx, "pair", call, w.a.Move(1))
			Succeeds(t, err)
			w.Advance(0)
			for result, err := range w.Client().All(w.ctx, protocol.Filter{}) {
				Succeeds(t, err)
				shown := w.shown(result.ID)
				if strings.Contains(shown, "secret") || strings.Contains(shown, `{"NUMBER":"(hidden)","holder":"name"}`) == everywhere ||
					!strings.Contains(shown, `"op":"charge"`) {
					t.Errorf("a lookup gives %s", shown)
				}
			}
			for _, span := range w.Spans() {
				if text := fmt.Sprint(span.Attributes(), span.Events()); strings.Contains(text, "holder") {
					t.Errorf("a span has arguments: %s", text)
				}
			}
		})
	}
}
