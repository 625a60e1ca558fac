package main

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

const addition = `branches: [{agent: b, op: add, args: {key: {$column: key}, amount: {$column: amount, type: number}}}]`

func TestEachRowOfASheetRunsAndABadSheetChangesNothing(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	template := fileWith(t, "id: {$column: key}\n"+addition)
	file := fileWith(t, "May\r\nKey;Amount\r\n007;1\r\nZo\xeb;1.234\r\n")
	b.coord("", "submit", file).exits(2, "needs a template", "nothing was submitted")
	b.coord("", "submit", file, "--template", template).
		exits(2, file+`, line 4: row 4, column B ("Amount"): "1.234" is ambiguous`, "nothing was submitted")
	b.coord("", "list", "--json").exits(0).printed("")

	submit := b.coord("", "submit", file, "--template", template, "--decimal", "comma", "--json").exits(0, "the header is on line 2")
	submit.printed("007:committed Zoë:committed")
	banktest.Equal(t, "the notes on the encoding", strings.Count(submit.stderr.String(), "read as Windows-1252"), 1)
	banktest.Equal(t, "the amount", b.store.Get("b/Zoë"), 1234)
	b.coord("key,amount\n\xc8\xe2\xe0\xed,1", "submit", "-", "--template", template, "--encoding", "windows-1251", "--json").
		exits(0).printed("Иван:committed")
}

func TestARowOfAPipeRunsAtItsLineEnd(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	source, sink := io.Pipe()
	defer func() { _ = sink.Close() }()
	submit := start(t, source, "submit", "-", "--template", fileWith(t, "id: {$column: key}\n"+addition), "--nats", b.URL())
	_, _ = fmt.Fprint(sink, "amount,key\r1,Jos\xe9\r")
	submit.stdout.await(t, "José  committed")
	_, _ = fmt.Fprint(sink, "many,q\r")
	submit.exits(2, `"many" is not a number`, "nothing after transaction 1, on line 2")
}

func TestAMendedSheetResumesItsJobHoweverItIsSaved(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	flags := []string{"--template", fileWith(t, addition), "--parallel", "4", "--json"}
	first := b.job("key,amount\n,1\n,10\n,1oo\n,1000\n", flags...).exits(2, "line 4: row 4, column B", "resumes at row 3").lines()
	b.added(11)
	const mended = "\uFEFFMay\r\nAMOUNT;Key;\r\n1;;\r\n;;\r\n10;;\r\n100;;\r\n"
	second := b.job(mended, flags...).exits(0, "1 succeeded, 0 did not, 2 done in earlier runs").lines()
	if prefix := first[0].ID[:len(first[0].ID)-1]; second[0].ID != prefix+"3" {
		t.Errorf("the second run has the id %s, and the first had %s", second[0].ID, first[0].ID)
	}
	b.job(strings.Replace(mended, "10;", "20;", 1), flags...).exits(2, "has changed")
	b.job(mended, "--template", fileWith(t, strings.Replace(addition, "agent: b", "agent: a", 1))).exits(2, "has changed")
	b.added(111)
}

func TestTheFlagsOfASheetAreCheckedBeforeAnyConnection(t *testing.T) {
	t.Parallel()
	template := fileWith(t, addition)
	for want, flags := range map[string][]string{
		"--template is empty":              {"--template", ""},
		"--decimal needs --template":       {"--decimal", "comma"},
		"use point or comma":               {"--template", template, "--decimal", "dot"},
		`--encoding is "western"`:          {"--template", template, "--encoding", "western"},
		"both the template and the rows":   {"--template", "-"},
		"--template: open":                 {"--template", template + "-missing"},
		`line 1: unknown field "branchez"`: {"--template", fileWith(t, "branchez: {$column: a}"), "--job", "night"},
	} {
		start(t, strings.NewReader(""), append([]string{"submit", "-"}, flags...)...).exits(2, want)
	}
}
