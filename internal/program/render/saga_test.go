package render

import (
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestStepsThatRunSideBySideHaveTheirOwnBars(t *testing.T) {
	var out strings.Builder
	NewPrinter(&out).Timeline([]protocol.Event{
		{Kind: protocol.EventStep, Step: "hold", Agent: "a"},
		{Micros: 3000, Kind: protocol.EventStep, Step: "swap"},
		{Micros: 6000, Kind: protocol.EventAck, Step: "hold", Agent: "a", Detail: "completed"},
		{Micros: 9000, Kind: protocol.EventAck, Step: "swap", Detail: "refused"},
		{Micros: 9000, Kind: protocol.EventCompensate, Step: "hold", Agent: "a", Repeats: 4},
		{Micros: 12000, Kind: protocol.EventFailure, Step: "hold", Agent: "a", Detail: "down", Repeats: 4},
		{Micros: 21000, Kind: protocol.EventStuck, Step: "hold", Agent: "a", Detail: "down"},
	})
	want := `
    0.0 ms  step        ▸·····················  hold at a
    3.0 ms  step        ···▸··················  swap
    6.0 ms    hold      ━━━━━━●···············  completed
    9.0 ms    swap      ···━━━━━━●············  refused
    9.0 ms  compensate  ·········▸············  hold at a (5 times)
   12.0 ms    hold      ·········━━━○·········  failure: down (5 times)
   21.0 ms    hold      ·····················×  stuck: down
`
	if "\n"+out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestAStuckStepIsNamedFirstAndShownWithItsTries(t *testing.T) {
	next := time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	saga := protocol.Result{ID: "s", Outcome: protocol.Pending}
	for _, name := range []string{"p", "q", "r"} {
		saga.Steps = append(saga.Steps, protocol.StepResult{Name: name, Agent: "a", State: protocol.StateCompensating})
	}
	saga.Steps = append(saga.Steps, protocol.StepResult{
		Name: "hold", Agent: "b", State: protocol.StateCompensating, Stuck: true, Failures: 6, Error: "down\x1b", NextTry: next,
	})
	var out strings.Builder
	NewPrinter(&out).Result(saga)
	for _, want := range []string{
		`s  pending  hold is compensating, and stuck (try 6 failed: down\x1b); p is compensating; q is compensating; and 1 more`,
		"compensating  6             stuck; next try at " + clock(next) + `; down\x1b`,
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
	if got := agentsOfSteps(saga.Steps); got != "a,b" {
		t.Errorf("the agents are %s", got)
	}
}
