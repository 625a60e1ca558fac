package console

import (
	"fmt"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestOneInDoubtComesBefore500StuckSagasAndClicksMendThemAll(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	s.inDoubt("pay-17")
	ids := s.stuck("order", 500)
	b.open(s.listener.URL())
	// The browser remembers the name of an operator who has been here before.
	b.until("localStorage.operator = 'robin'")
	b.sees(".attention li:first-child", "in doubt", "pay-17")
	b.sees(".attention li:nth-child(2)", "500 sagas", missingTable)
	b.screenshot("groups")

	b.click(".attention a", "pay-17")
	b.click("main button", "Force commit")
	b.click("dialog button", "Force commit")
	b.sees(".timeline", "robin forced")
	s.Participant("b").Heal()
	b.sees(".verdict.good", "All of the work is done")

	s.mended.Store(true)
	b.click("nav a", "Overview")
	b.click(".attention button", "Retry all")
	b.click("dialog button", "Retry 500 sagas")
	b.sees("dialog", "Done: 500 of 500.")
	b.click("dialog button", "Close")
	b.sees(".empty", "Nothing is in doubt")
	b.sees(".tile", "0unfinished")
	for _, id := range ids {
		if outcome := s.lookup(id).Outcome; outcome != protocol.Compensated {
			t.Fatalf("%s is %s", id, outcome)
		}
	}
}

func TestAVerbForASearchKeepsToItsCountAndReportsWhatFailed(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{OperatorToken: "operator"})
	s.stuck("order", 3)
	spared := s.stuck("other", 1)[0]
	b.open(s.listener.URL() + "/#/transactions?id_prefix=order&stuck=true")
	b.click("main button", "Terminate all")
	b.enter("input[name=token]", "operator")
	b.sees("dialog .risk", "The steps that were done stay")
	b.sees("dialog", "Terminate 3 sagas?", "id prefix order; stuck")
	late := s.stuck("order-late", 1)[0]
	b.enter("input[name=by]", "robin")
	b.sees("dialog .failure", "Nothing was done: more than 3 sagas")
	b.screenshot("bulk-refused")
	b.click("dialog button", "Close")
	b.seesNo("dialog", "")

	b.click("main button", "Terminate all")
	b.click("dialog button", "Terminate 4 sagas")
	b.sees("dialog", "Done: 4 of 4.")
	b.click("dialog button", "Close")
	if ended, left := s.lookup(late), s.lookup(spared); ended.State != protocol.StateTerminated || left.Finished {
		t.Fatalf("the saga that matched is %s, and the other is %s", ended.State, left.State)
	}
	b.click("nav a", "Overview")
	b.click(".attention button", "Forget all")
	b.click("dialog button", "Forget 4 transactions")
	b.sees("dialog", "Done: 4 of 4.")
	b.click("dialog button", "Close")
	b.seesNo(".attention .badge", "damaged")

	pivot := protocol.Call("a", "work", work{}).As("charge")
	pivot.Pivot = true
	approval := protocol.Step{Name: "approval", Signal: "approval"}
	s.start("wait-before", approval)
	s.start("wait-past", pivot, approval)
	b.open(s.listener.URL() + "/#/transactions?id_prefix=wait")
	s.Eventually("the pivot has completed", func() bool { return s.lookup("wait-past").Steps[1].State == protocol.StateAwaitingSignal })
	b.sees(".matches", "id prefix wait")
	b.click("main button", "Cancel all")
	b.click("dialog button", "Cancel 2 sagas")
	b.sees("dialog", "Done: 1 of 2. 1 could not be done")
	b.sees("dialog .report", "wait-past")
	b.screenshot("bulk-report")
}

func TestStoppingAVerbForManyLeavesTheRestAlone(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	// At 100 a second, these take long enough to be stopped.
	for i := range 800 {
		s.start(fmt.Sprint("wait-", i), protocol.Step{Name: "approval", Signal: "approval"})
	}
	b.open(s.listener.URL() + "/#/transactions?unfinished=true")
	b.click("main button", "Cancel all")
	b.enter("input[name=by]", "robin")
	b.until("document.querySelector('progress')?.value > 0")
	b.click("dialog button", "Stop")
	b.sees("dialog .failure", "You stopped it")
	b.click("dialog button", "Close")
	b.click("main button", "Cancel all")
	b.until("/^Cancel [1-7]?\\d?\\d sagas/.test(document.querySelector('dialog h2')?.textContent)")
}

func TestASagaThatWaitsForAnOfflineAgentIsListedWithItAndHasWaysOut(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	s.Participant("b").Stop()
	s.start("order-1", protocol.Call("a", "work", work{}).As("reserve"), protocol.Call("b", "work", work{}).As("charge"))
	s.start("order-2", protocol.Call("b", "work", work{}).As("charge"))
	s.Advance(40 * time.Second)
	b.open(s.listener.URL())
	b.sees(".attention li", "offline", "2 sagas")
	b.click(".attention a", "2 sagas")
	b.sees("td .badge", "agent offline")
	b.click("td a", "order-1")
	b.sees(".verdict", "It waits for an agent that is offline: b.")
	b.screenshot("offline")
	b.seesNo("main button", "as done")
	b.click("main button", "Mark charge as refused")
	b.enter("input[name=by]", "robin")
	b.sees(".timeline", "robin said that it had not happened", "compensate reserve")

	b.enter("#search input", "order-2")
	b.sees("h1", "order-2")
	b.click("main button", "Terminate")
	b.click("dialog button", "Terminate")
	b.sees(".verdict.bad", "robin terminated it")

	b.click("nav a", "Agents")
	b.click("main button", "Retire")
	b.sees("dialog .risk", "stays locked")
	b.click("dialog button", "Retire")
	b.seesNo("dialog", "")
	b.until("[...document.querySelectorAll('td strong')].map(e => e.textContent).join() === 'a'")
}
