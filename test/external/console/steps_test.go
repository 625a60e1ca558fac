package console

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// exact has numbers that JavaScript would change.
const exact = `{"account":9007199254740993,"amount":1.10,"rate":0.1000000000000000055,"zero":-0}`

var workAtA = protocol.Op[work, string]("a", "work")

func TestStuckStepsAndBranchesShowTheirArgumentsUnchanged(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	call := func(agent, echo string) protocol.Branch {
		return protocol.Call(agent, "work", work{Echo: echo, Data: json.RawMessage(exact)})
	}
	reserve := protocol.Call("a", "work", work{UndoFails: missingTable, Data: json.RawMessage(exact)}).As("reserve")
	reserve.Retry.Initial = protocol.Duration(time.Millisecond)
	s.start("order-1",
		protocol.Step{
			Name: "move", Branches: []protocol.Branch{call("a", "debit"), call("b", "credit")},
			Undo: []protocol.Branch{call("a", "refund")},
		},
		reserve, protocol.Call("b", "work", work{Refuse: "sold out"}).As("ship"))
	b.open(s.listener.URL() + "/#/transaction?id=order-1")
	b.sees("tr:nth-child(2)", "stuck undoing", "a · work", exact)
	b.sees("tr:first-child", `b · work{"echo":"credit"`, `to undo: a · work{"echo":"refund"`)
	b.screenshot("arguments")

	_, err := s.Client().Commit(t.Context(), "pay-1", call("a", "first"), call("a", "second"), call("b", "third"))
	must(t, err)
	b.enter("#search input", "pay-1")
	b.sees("tr:first-child", `work{"echo":"first","data":`+exact, `work{"echo":"second"`)
}

func TestAFunctionShowsItsWaitsAndTakesSignalsAndResultsUnchanged(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	host := testenv.Agent(s.Env, "orders", memory.New(memory.NewStore()))
	pack, place := flow.Define[string, string]("orders", "pack"), flow.Define[string, string]("orders", "place")
	agent.Host(host, pack, func(f *flow.Run, sku string) (string, error) { return flow.Step(f, "box", workAtA, work{Echo: sku}) })
	agent.Host(host, place, func(f *flow.Run, sku string) (string, error) {
		if _, err := flow.Child(f, "pack", pack, sku); err != nil {
			return "", err
		}
		flow.Sleep(f, "cool off", time.Hour)
		approval, err := flow.Signal[json.RawMessage]("approval").Wait(f, 72*time.Hour)
		if err != nil {
			return "", err
		}
		charge, err := flow.Step(f, "charge", protocol.Op[work, json.RawMessage]("b", "work"), work{}, flow.Pivot)
		return string(approval) + string(charge), err
	})
	s.Participant("b").Stop()
	_, err := s.Client().Start(t.Context(), place.Transaction("order-1", "lamp"))
	must(t, err)
	b.open(s.listener.URL() + "/#/transaction?id=order-1")
	b.sees(".verdict", "It sleeps at cool off")
	b.sees("tr", "sleep 1h", "wakes in 59 min", "child saga pack at orders")
	s.Advance(time.Hour)
	b.sees(".verdict", "sends it the signal approval")
	b.screenshot("function")

	b.click("main button", "Send a signal")
	b.enter("input[name=value]", `1, "name": "other"`)
	b.sees("dialog .failure", "is not JSON")
	b.screenshot("signal")
	b.enter("input[name=value]", exact)
	b.sees(".timeline", "signal approval arrived")
	b.sees(".value", exact)

	s.Advance(time.Minute)
	b.click("main button", "Mark charge as done")
	b.enter("input[name=by]", "robin")
	b.until("document.querySelector('input[name=result]').validity.valueMissing")
	b.enter("input[name=result]", "18446744073709551615")
	b.sees(".verdict.good", "Every step is done")
	got, err := place.Result(s.lookup("order-1"))
	must(t, err)
	if want := exact + "18446744073709551615"; got != want {
		t.Errorf("the function got %s, and not %s", got, want)
	}
	b.click("td a.id", "")
	b.sees(".node", "box")
	b.click(".facts a", "pack")
	b.sees("td", "function pack")
}

func TestAGraphOf1000StepsIsFoldedAroundWhereTheSagaStands(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	load := flow.Define[int, int]("orders", "load")
	agent.Host(testenv.Agent(s.Env, "orders", memory.New(memory.NewStore())), load, func(f *flow.Run, rows int) (int, error) {
		if _, err := flow.Signal[any]("begin").Wait(f, 0); err != nil {
			return 0, err
		}
		for i := range rows {
			if _, err := flow.Step(f, fmt.Sprint("row ", i), workAtA, work{}); err != nil {
				return 0, err
			}
		}
		for i := range 97 {
			flow.Start(f, fmt.Sprint("index ", i), workAtA, work{})
		}
		_, err := flow.Signal[any]("checked").Wait(f, 0)
		return rows, err
	})
	_, err := s.Client().Start(t.Context(), load.Transaction("import", 900))
	must(t, err)
	b.open(s.listener.URL() + "/#/transaction?id=import")
	b.sees(".node", "awaiting signal")
	b.click("main button", "Send a signal")
	b.click("dialog button", "Send a signal")
	b.sees(".verdict", "the signal checked")
	b.sees(".node", "checked", "row 899")
	b.sees(".node.folded", "898 completed", "95 completed")
	b.sees(".timeline a", "earlier events")
	b.screenshot("large")
	if evaluate[bool](b, "(box => box.scrollWidth > box.clientWidth)(document.querySelector('.graph').parentNode)") {
		t.Error("the folded graph is wider than the page")
	}
	b.click(".more a", "Show all 1,000 steps")
	b.until("document.querySelectorAll('.node').length === 1000 && document.querySelectorAll('tbody tr').length === 1000")
}
