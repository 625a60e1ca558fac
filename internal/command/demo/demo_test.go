package demo_test

import (
	"os"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/internal/command/demo"
)

func TestTheDemoShowsEachSceneAndLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	var out strings.Builder
	if err := demo.Run(t.Context(), &out); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	rest := out.String()
	for _, want := range []string{
		"prepare wave", "votes read-only", "handoff to bank-b", "commit wave", "pay-1  committed", "alice 70 + bob 130",
		"votes no", "rollback wave", "pay-2  rolled_back", "alice 70 + bob 130",
		"20 on hold", "resync", "redelivery", "pay-3  committed", "alice 50 + bob 150",
		"take at bank-a", "refused", "compensate", "pay-bob at bank-b", "take at bank-a", "pay-4  compensated", "alice 50 + bob 150",
	} {
		var found bool
		if _, rest, found = strings.Cut(rest, want); !found {
			t.Fatalf("no %q in its place:\n%s", want, &out)
		}
	}
	for line := range strings.SplitSeq(out.String(), "\n") {
		if utf8.RuneCountInString(line) > 80 || strings.Contains(line, "\x1b") {
			t.Errorf("too wide, or in colour off a terminal: %q", line)
		}
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left %v, %v", left, err)
	}
}
