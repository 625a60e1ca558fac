package render

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestBarsRunFromTheWaveToTheAnswer(t *testing.T) {
	var out strings.Builder
	NewPrinter(&out).Timeline([]protocol.Event{
		{Kind: protocol.EventPrepareWave},
		{Micros: 7000, Kind: protocol.EventVote, Agent: "a", Detail: "yes"},
		{Micros: 7000, Kind: protocol.EventCommitWave},
		{Micros: 14000, Kind: protocol.EventResync, Agent: "a", Detail: "no answer", Repeats: 2},
		{Micros: -5000, Kind: "newer_kind", Detail: "\x1b"},
		{Micros: 21000, Kind: protocol.EventAck, Agent: "a", Detail: "committed"},
	})
	want := `
    0.0 ms  prepare wave  ▸·····················
    7.0 ms    a           ━━━━━━━●··············  votes yes
    7.0 ms  commit wave   ·······▸··············
   14.0 ms    a           ··············↻·······  resync: no answer (3 times)
   -5.0 ms  newer kind    ○·····················  \x1b
   21.0 ms    a           ·······━━━━━━━━━━━━━━●  committed
`
	if "\n"+out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestAnIDIsQuotedOnlyWhereItCouldMislead(t *testing.T) {
	for id, want := range map[string]string{
		"pay 17":  "pay 17",
		"Zoë":     "Zoë",
		"a\nb":    `"a\nb"`,
		" a":      `" a"`,
		`"a"`:     `"\"a\""`,
		"a\u202e": `"a\u202e"`,
	} {
		if got := ID(id); got != want {
			t.Errorf("%q: got %s", id, got)
		}
	}
}

func TestEscapedJSONMeansTheSame(t *testing.T) {
	const text = "<é>\x7f\u009b\U000e0041"
	var out strings.Builder
	NewPrinter(&out).JSON(text)
	var back string
	err := json.Unmarshal([]byte(out.String()), &back)
	if err != nil || back != text || out.String() != `"<é>\u007f\u009b\udb40\udc41"`+"\n" {
		t.Errorf("got %s, %v", &out, err)
	}
}

func TestColumnsAlignWithWideCharactersAndColour(t *testing.T) {
	var out strings.Builder
	table := (&Printer{out: &out, colour: true}).Table("")
	table.Add(Cell{Text: "日本"}, Cell{Text: "x"})
	table.Add(Cell{"a", Red}, Cell{Text: "y"})
	table.Flush()
	if want := "日本  x\n\x1b[31ma\x1b[0m     y\n"; out.String() != want {
		t.Errorf("got %q", &out)
	}
}

func TestDamageNamesTheBranchAndWhoForcedIt(t *testing.T) {
	var out strings.Builder
	NewPrinter(&out).Result(protocol.Result{ID: "p", Outcome: protocol.Damaged, Branches: []protocol.BranchResult{
		{Agent: "a", State: protocol.StateRolledBack, Damaged: true, Forced: &protocol.Forced{Outcome: protocol.RolledBack, By: "ann"}},
	}})
	want := "rolled_back  damaged: it did the opposite of the decision; forced to rolled_back by ann"
	if !strings.Contains(out.String(), want) {
		t.Errorf("got\n%s", &out)
	}
}

func TestATreeIsShownWithEachAgentUnderItsCaller(t *testing.T) {
	tree := protocol.Result{ID: "p", Branches: []protocol.BranchResult{
		{Agent: "a"}, {Agent: "d"}, {Agent: "b", Via: "a"}, {Agent: "c", Via: "b"}, {Agent: "a", Via: "c"},
	}}
	if got := agentsInLine(tree.Branches); got != "a(b(c(a))),d" {
		t.Errorf("got %s", got)
	}
	var out strings.Builder
	NewPrinter(&out).Result(tree)
	want := "  a\n  └ b             called by a\n    └ c           called by b\n      └ a         called by c\n  d\n"
	if !strings.HasSuffix(out.String(), want) {
		t.Errorf("got\n%s", &out)
	}
}
