package doctor

import (
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

func TestOnlyFailuresChangeTheExitStatusAndTheWorstWins(t *testing.T) {
	var report Report
	var text, lines strings.Builder
	report.Okf("first", "fine")
	report.Warn("second", "an id with \x1b[2J\n\tin it", "look")
	if err := report.Print(&text, false); err != nil {
		t.Error(err)
	}
	if want := "ok    first   fine\nwarn  second  an id with \\x1b[2J in it\n              to mend: look\n"; text.String() != want {
		t.Errorf("got:\n%s", &text)
	}
	report.FailWith(process.ExitDamage, "third", "broken", "mend")
	report.Fail("fourth", "broken", "mend")
	if err := report.Print(&lines, true); process.ExitStatus(err) != process.ExitDamage || err.Error() != "2 failures among 4 findings" {
		t.Errorf("got %v", err)
	}
	if !strings.HasSuffix(lines.String(), `{"check":"fourth","level":"fail","message":"broken","mend":"mend"}`+"\n") {
		t.Errorf("got:\n%s", &lines)
	}
}

func TestPermissionsAreReadAsNATSReadsThem(t *testing.T) {
	granted := rule{Allow: []string{"a.*", "b.>", "c"}, Deny: []string{"b.no.>"}}
	if got := strings.Join(granted.lacks("a", "a.1", "a.1.2", "b", "b.1.2", "b.no.1", "c", "c.1"), " "); got != "a a.1.2 b b.no.1 c.1" {
		t.Errorf("it lacks %s", got)
	}
}
