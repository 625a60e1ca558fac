package chaos

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Report is the summary of a run.
type Report struct {
	Seed uint64
	// Styles counts the transfers by how they ran, and Told by what their callers learned at the time.
	Styles map[string]int
	Told   map[protocol.Outcome]int
	// Refused counts those that name an account that does not exist.
	Refused int
	// Faults counts them by kind. Overlapping is how many began during another.
	Faults      map[string]int
	Overlapping int
	// Duration is that of the load and the faults, LongestStall the longest time between two
	// successes, and Settling the time from then until nothing was unfinished.
	Duration, LongestStall, Settling time.Duration
	// HiddenComplaints counts the agents' reports of a branch that MariaDB held and did not list.
	// One may pass by itself, or with a later kill. HiddenBranches says that one was left after healing.
	HiddenComplaints int
	HiddenBranches   bool
	// Logged counts the ledger's rows in MariaDB's binary log. UnendedInLog counts the branches that the
	// log has as prepared, and that the server was killed before it had prepared.
	Logged, UnendedInLog int
	Findings             []Finding
	// Logs is the folder that is kept after a failure.
	Logs string
}

const shownFindings = 20

func (r *Report) count(transfers []transfer) {
	r.Styles, r.Told = map[string]int{}, map[protocol.Outcome]int{}
	for i := range transfers {
		if t := &transfers[i]; t.told != "" {
			r.Styles[string(t.style)]++
			r.Told[t.told]++
			if t.refused() {
				r.Refused++
			}
		}
	}
}

// String gives the summary for people.
func (r Report) String() string {
	var text strings.Builder
	line := func(label, format string, args ...any) {
		fmt.Fprintf(&text, "%-13s %s\n", label, fmt.Sprintf(format, args...))
	}
	line("seed", "%d", r.Seed)
	line("transactions", "%s; %d meant to be refused", tally(r.Styles), r.Refused)
	line("callers told", "%s", tally(r.Told))
	line("faults", "%s; %d began during another", tally(r.Faults), r.Overlapping)
	const precision = 100 * time.Millisecond
	line("time", "%s, longest stall %s", r.Duration.Round(precision), r.LongestStall.Round(precision))
	if r.HiddenComplaints > 0 {
		line("note", "agents logged %d times that MariaDB held a branch which XA RECOVER did not list", r.HiddenComplaints)
	}
	if r.HiddenBranches {
		line("note", "MariaDB had lost sight of a prepared branch, and was restarted to find it")
	}
	if r.Settling == 0 {
		line("audit", "not reached")
	} else {
		line("audit", "after %s of settling: %s", r.Settling.Round(precision), r.verdict())
	}
	line("binary log", "%d rows; %d prepares that a kill cut short", r.Logged, r.UnendedInLog)
	for _, f := range r.Findings[:min(len(r.Findings), shownFindings)] {
		line(string(f.Kind), "%s: %s", f.Subject, f.Detail)
	}
	if r.Logs != "" {
		line("logs", "%s", r.Logs)
	}
	return text.String()
}

func (r Report) verdict() string {
	counts := map[Kind]int{}
	for _, f := range r.Findings {
		counts[f.Kind]++
	}
	var parts []string
	for _, kind := range kinds {
		parts = append(parts, fmt.Sprintf("%d %s", counts[kind], kind))
	}
	return strings.Join(parts, ", ")
}

func tally[Key ~string](counts map[Key]int) string {
	total, parts := 0, []string{}
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		total, parts = total+counts[key], append(parts, fmt.Sprintf("%d %s", counts[key], key))
	}
	if total == 0 {
		return "0"
	}
	return fmt.Sprintf("%d (%s)", total, strings.Join(parts, ", "))
}
