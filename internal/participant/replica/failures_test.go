package replica

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestFoldsAreCountedBoundedAndForgotten(t *testing.T) {
	var out strings.Builder
	log := failureLog{logger: slog.New(slog.NewTextHandler(&out, nil)), folds: map[failure]fold{}}
	logged := func(lines int, text string) {
		t.Helper()
		if strings.Count(out.String(), "\n") != lines || !strings.Contains(out.String(), text) {
			t.Fatalf("want %d lines with %q:\n%s", lines, text, &out)
		}
		out.Reset()
	}
	for i := range 500 {
		log.add(t.Context(), &protocol.Record{ID: strconv.Itoa(i)}, "down")
	}
	logged(1, "id=0 ")
	log.flush()
	logged(1, "error=down repeats=499")
	log.flush()
	logged(0, "")
	log.add(t.Context(), &protocol.Record{}, "down")
	logged(1, "error=down repeats=0")
	for i := range 10 * maxFolds {
		log.add(t.Context(), &protocol.Record{}, strconv.Itoa(i))
	}
	logged(maxFolds, "one of many causes")
}
