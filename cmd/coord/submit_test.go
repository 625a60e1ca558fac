package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestSubmitGoesOnAfterARollbackAndIsSafeToRepeat(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	file := fileWith(t, row("p", 1)+row("q", -1)+row("r", 3))
	b.coord("", "submit", file, "--json").exits(1).printed("p:committed q:rolled_back r:committed")
	b.coord("", "submit", file).exits(1, "p  committed\nq  rolled_back  refused at ", "not for q\nr  committed\n")
	if got := b.store.Get("b/r"); got != 3 {
		t.Errorf("r added %d", got)
	}
}

func TestABadFileChangesNothingEvenOnStandardInput(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	path := fileWith(t, row("p", 1)+`{"idd":"q"}`)
	b.coord("", "submit", path).exits(2, path+`, line 2: unknown field "idd"`, "nothing was submitted")
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = file.Close() }()
	start(t, file, "submit", "-", "--nats", b.URL()).exits(2, "standard input, line 2")
	b.coord("", "list", "--json").exits(0).printed("")
}

func TestAPipeStopsAtABadRowAndSaysHowFarItGot(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.coord(row("p", 1)+"{]\n"+row("r", 1), "submit", "-", "--json").
		exits(2, "line 2: malformed JSON", "nothing after transaction 1, on line 1").printed("p:committed")
}

func TestARefusedRowIsReportedWithItsLineAndOutranksARollback(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	text := row("p", -1) + strings.Replace(row("q", 1), `"b"`, `"nobody"`, 1) + row("p", 2) + row("s", 1)
	lines := b.coord(text, "submit", "-", "--json").exits(2, "standard input, line 2: ", "nobody", "standard input, line 3: ").lines()
	if len(lines) != 4 || lines[1].Error.Code != protocol.CodeInvalid || lines[2].Error.Code != protocol.CodeIDReused ||
		lines[2].Line != 3 || lines[3].Outcome != protocol.Committed {
		t.Errorf("got %+v", lines)
	}
}

func TestParallelRowsWaitOutABusyCoordinator(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{MaxPerAgent: 2})
	var text strings.Builder
	for i := range 8 {
		text.WriteString(row(fmt.Sprint(i), 1))
	}
	b.Participant("b").Stop()
	submit := b.coord(text.String(), "submit", "-", "--parallel", "8", "--json")
	submit.stderr.await(t, "waiting for room")
	b.Participant("b").Restart()
	if lines := submit.exits(0).lines(); len(lines) != 8 || b.store.Get("b/7") != 1 {
		t.Errorf("got %+v", lines)
	}
}

func TestAnInterruptPrintsEachWaitingIDAsUnknown(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.Participant("b").Stop()
	submit := b.coord(row("p", 1)+row("q", 1)+row("r", 1), "submit", "-", "--parallel", "2")
	b.Eventually("two rows are in flight", func() bool {
		page, err := b.Client().List(t.Context(), protocol.Filter{})
		return err == nil && len(page.Results) == 2
	})
	submit.interrupt()
	submit.exits(3, "p  unknown", "q  unknown", "nothing after transaction 2")
	b.coord("", "show", "p").exits(0, "p  pending")
	b.coord("", "show", "r").exits(2)
}

func TestATimeoutPrintsTheGeneratedID(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.Participant("b").Stop()
	lines := b.coord(row("", 1), "submit", "-", "--timeout", "2s", "--json").exits(3, "--timeout of 2s passed").lines()
	if len(lines) != 1 || lines[0].Outcome != protocol.Unknown {
		t.Fatalf("got %+v", lines)
	}
	b.coord("", "list", "--unfinished", "--json").exits(0).printed(lines[0].ID + ":pending")
}

func TestResultsComeAsRowsDoAndOutlastARestart(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	source, sink := io.Pipe()
	defer func() { _ = sink.Close() }()
	submit := start(t, source, "submit", "-", "--nats", b.URL())
	_, _ = fmt.Fprint(sink, row("p", 1))
	submit.stdout.await(t, "p  committed")
	b.StopNATS()
	_, _ = fmt.Fprint(sink, row("q", 1))
	submit.stderr.await(t, "lost the connection")
	b.StartNATS()
	submit.stdout.await(t, "q  committed")
	submit.interrupt()
	submit.exits(3, "stopped")
}
