package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestADryRunReportsEveryBadRowInOrderAndRunsNothing(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{Shards: 3})
	const cycle = `{"steps": [{"name": "x", "agent": "a", "op": "add", "after": ["y"]}, {"name": "y", "agent": "a", "op": "add"}]}` + "\n"
	text := row("p", 1) + strings.Replace(row("q", 1), `"b"`, `"nobody"`, 1) + cycle + row("p", 2) + row("p", 1) + row("", -1)
	lines := b.coord("", "submit", fileWith(t, text), "--dry-run", "--json").
		exits(2, `line 2: transaction "q": unknown agent "nobody"`, "line 3: ",
			"line 1 has the same id", "repeats line 1", "3 valid, 3 invalid").lines()
	var got []protocol.Code
	for i, line := range lines {
		banktest.Equal(t, "the line", line.Line, i+1)
		got = append(got, "valid")
		if line.Error != nil {
			got[i] = line.Error.Code
		}
	}
	banktest.Equal(t, "the verdicts", fmt.Sprint(got), "[valid invalid invalid id_reused valid valid]")
	b.coord(row("p", 1)+"{]", "submit", "-", "--dry-run").exits(2, "line 2: malformed JSON", "stopped with 1 valid")
	b.coord("", "list", "--json").exits(0).printed("")
}

func TestADryRunOfASheetShowsItsTransactionsAndOpensNoJob(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	flags := []string{"--dry-run", "--template", fileWith(t, "commit_id: {$column: key}\n"+addition)}
	b.job("key,amount\n"+strings.Repeat("k,1\n", 100), flags...).exits(0, "dry run: 100 valid, 0 invalid; nothing was run")
	b.job("key,amount\n007,1.50\nk,x\n"+strings.Repeat("k", protocol.MaxCommitIDBytes)+",1\n", append(flags, "--json")...).
		exits(2, `"args":{"key":"007","amount":1.50}`, "line 3: row 3, column B", "line 4: commit_id has 4000 bytes", "1 valid, 2 invalid")
	b.coord("", "job", "night").exits(2)
	b.coord("", "list", "--json").exits(0).printed("")
}

func TestADryRunWithoutACoordinatorPassesNothing(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.Coordinator().Stop()
	b.coord("key,amount\nk,1\n", "submit", "-", "--dry-run").exits(2, "needs a template")
	b.coord(row("p", 1), "submit", "-", "--dry-run", "--connect-timeout", "200ms").exits(3, "no coordinator", "0 valid")
}
