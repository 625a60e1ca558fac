package console

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestAnOperatorFindsATransactionInDoubtForcesItAndSeesTheDamage(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	s.inDoubt("pay-17")
	b.open(s.listener.URL())
	b.sees(".tile.warn", "1in doubt")
	b.click(".attention a", "pay-17")
	b.sees(".verdict", "b was handed the decision")
	b.sees(".timeline", "prepare wave", "a votes yes", "handoff: b decides")
	b.sees("a[href='http://127.0.0.1/trace/"+s.lookup("pay-17").TraceID+"']", "Open the trace")

	b.click("main button", "Force rollback")
	b.sees("dialog .risk", "If it was to commit, the transaction is damaged")
	b.until("document.activeElement.textContent === 'Close'")
	b.click("dialog button", "Close")
	b.seesNo("dialog", "")
	if forced := s.lookup("pay-17").Forced; forced != nil {
		t.Fatalf("it was forced without a confirmation: %+v", forced)
	}

	b.click("main button", "Force rollback")
	b.enter("dialog input", "robin")
	b.sees(".verdict", "damage can still come to light")
	s.Participant("b").Heal()
	b.sees(".verdict.bad", "b committed, but a rolled back", "robin forced it")
	b.sees("td", "against the decision")
	b.sees(".timeline", "rollback wave", "damage:")

	b.click("nav a", "Overview")
	b.sees(".tile.bad", "1damaged")
	b.click(".attention a", "pay-17")
	b.click("main button", "Forget")
	b.click("dialog button", "Forget")
	b.sees(".title .badge", "forgotten")
	b.click("nav a", "Overview")
	b.sees(".empty", "Nothing is in doubt")
}

func TestMarkupInIDsErrorsResultsAndNamesStaysText(t *testing.T) {
	const markup = `<img src=x onerror="document.title='run'"><b>'&amp;#?/</b>`
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	steps := []protocol.Step{
		protocol.Call("a", "work", work{UndoFails: "undo " + markup, Echo: "<b>echo</b>"}).As("first"),
		protocol.Call("b", "work", work{Refuse: "no " + markup}).As("second"),
	}
	steps[0].Retry.Initial = protocol.Duration(time.Millisecond)
	_, err := s.Client().Start(t.Context(), protocol.Transaction{ID: markup, Steps: steps})
	must(t, err)
	staysText := func() {
		t.Helper()
		if evaluate[bool](b, "document.title === 'run' || document.querySelector('main img, main b, dialog img, dialog b') !== null") {
			t.Fatal("text was taken for markup")
		}
	}
	b.open(s.listener.URL())
	b.sees(".attention p", "undo "+markup)
	staysText()
	b.click("nav a", "Transactions")
	b.sees("h1", "Transactions")
	b.sees("td a", markup)
	staysText()
	b.click("td a", markup)
	b.sees("h1", markup)
	b.sees("td", "no "+markup, "<b>echo</b>")
	b.sees(".timeline", "undo "+markup)
	b.click("main button", "Mark first as compensated")
	b.sees("dialog", markup)
	staysText()
	b.enter("dialog input", "<b>me</b>")
	b.sees(".timeline", "<b>me</b> marked the compensation as done")
	b.sees(".verdict", "Its steps are undone", "no "+markup)
	staysText()
}

func TestInvisibleCharactersAreSpelledOutAndNoTextReordersASentence(t *testing.T) {
	const hidden, spelled = "x\u202ey\u200b\u2066\u3164\U000e0041z", `x\u202ey\u200b\u2066\u3164\udb40\udc41z`
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	first := protocol.Call("a", "work", work{UndoFails: "undo " + hidden, Echo: "echo " + hidden}).As("first")
	first.Retry.Initial = protocol.Duration(time.Millisecond)
	_, err := s.Client().Start(t.Context(), protocol.Transaction{
		ID: "order-1", Options: protocol.Options{Labels: protocol.LabelsOf(map[string]string{"note": hidden})},
		Steps: []protocol.Step{first, protocol.Call("b", "work", work{Refuse: "no " + hidden}).As("second")},
	})
	must(t, err)
	shows := func(selector string, texts ...string) {
		t.Helper()
		b.sees(selector, texts...)
		if evaluate[bool](b, `/\p{Default_Ignorable_Code_Point}/u.test(document.documentElement.textContent)`) {
			t.Fatalf("an invisible character is on the page that has %s", texts[0])
		}
	}
	b.open(s.listener.URL())
	shows(".attention p", "undo "+spelled)
	b.click(".attention a.summary", "")
	shows("main", "note="+spelled, "undo "+spelled)
	b.click("td a", "order-1")
	shows(".value", `"echo":"echo `+spelled, `"echo `+spelled+`"`)
	_, err = s.Client().Operator(hidden).Retry(t.Context(), "order-1")
	must(t, err)
	shows(".timeline", spelled+" asked for a retry")

	// Without isolation, a number that follows a Hebrew name would stand to the left of it.
	_, err = s.Client().Operator("דנה 7").MarkCompensated(t.Context(), "order-1", "first")
	must(t, err)
	shows(".timeline", "דנה 7 marked the compensation")
	if !evaluate[bool](b, `(line => {
		const [name, digit] = [line.querySelector('bdi'), new Range()];
		digit.setStart(name.nextSibling, 1);
		digit.setEnd(name.nextSibling, 2);
		return name.getBoundingClientRect().right <= digit.getBoundingClientRect().left;
	})(`+element(".timeline .text", "דנה")+`)`) {
		t.Error("a name has changed the order of what follows it")
	}
}

func TestSearchFindsAnyIDAndAttempts(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	b.open(s.listener.URL())
	for _, id := range []string{"..", "a/b?c=d&e#f", " spaced ", "-", "100%+é"} {
		result, err := s.Client().Commit(t.Context(), id, protocol.Call("a", "work", work{}))
		must(t, err)
		b.enter("#search input", id)
		b.sees(".facts", result.Attempt)
	}
	b.enter("#search input", "never ran")
	b.sees(".empty", "There are none")
	b.open(s.listener.URL() + "/#/transaction?id=never")
	b.sees(".empty", "Nothing has this id")
	b.enter("#search input", s.lookup("..").Attempt+" ")
	b.sees("h1", "..")
}

func TestTheConsoleAsksForEachTokenWhenItIsNeeded(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{Token: "reader", OperatorToken: "operator"})
	s.inDoubt("t")
	b.open(s.listener.URL())
	b.sees("dialog", "SYNCPOINT_HTTP_TOKEN")
	b.screenshot("token")
	b.enter("input[name=token]", "wrong")
	b.sees("dialog", "was not accepted")
	b.enter("input[name=token]", "reader")
	b.click(".attention a.id", "t")

	b.click("main button", "Force commit")
	b.enter("input[name=by]", "robin")
	b.sees("dialog", "SYNCPOINT_HTTP_OPERATOR_TOKEN")
	b.click("dialog button", "Close")
	b.sees("dialog .failure", "Nothing was done")
	b.click("dialog button", "Force commit")
	b.enter("input[name=token]", "operator")
	b.sees(".timeline", "robin forced")
	s.Participant("b").Heal()
	b.sees(".verdict.good", "All of the work is done")
}

func TestAJournalAlarmAndALostServerShowAboveEveryPage(t *testing.T) {
	b, s := newBrowser(t), newSite(t, process.HTTPConfig{})
	shards, err := s.Client().Status(t.Context())
	must(t, err)
	// This is what an agent says after the store was restored from an older copy.
	announcement, err := json.Marshal(protocol.Announcement{
		Version: protocol.Version, Replica: "0199c82c-c000-7001-8f3a-5d1e7c9b2a64", Declaration: protocol.Declaration{Name: "witness"},
		Seen: []protocol.Sighting{{Journal: shards[0].Journal, Position: protocol.Position{Epoch: "lost", Sequence: 1 << 20}}},
	})
	must(t, err)
	must(t, s.Conn().Publish(subjects.Default.Announce("witness"), announcement))
	b.open(s.listener.URL() + "/#/agents")
	b.sees(".banner.bad", "The journal has lost entries", "witness")
	b.screenshot("alarm")
	b.click(".banner button", "Accept the journal")
	b.sees("dialog .risk", "is rolled back")
	b.enter("dialog input", "robin")
	b.seesNo(".banner.bad", "")

	s.listener.Close()
	b.sees(".banner.warn", "This page is not up to date")
}
