//go:build unix

package process

import (
	"fmt"
	"strings"
	"testing"
)

func TestSIGINTAbortsABatchHavingReportedEveryRowThatCommitted(t *testing.T) {
	t.Parallel()
	r := newRegister(t, 2)
	batch := r.batch("load", 1000, "--parallel", "8")
	must(t, batch.Start())
	r.reach(batch, 20)
	must(t, batch.Interrupt())
	exits(t, batch, 3, "signal: interrupt", "the same command resumes it")
	if printed := strings.Count(batch.Output(), "  committed"); printed != r.applied() {
		t.Errorf("%d commits were printed, and %d applied", printed, r.applied())
	}
	runs(t, r.Client("job", "load"), 0, "load  ended abnormally")
	runs(t, batch, 0, "resumes at row")
	r.holds(1000, false)
}

func TestAFrozenBatchThatLostItsLeaseStopsAndDoublesNothing(t *testing.T) {
	t.Parallel()
	r := newRegister(t, 1)
	frozen, status := r.batch("load", 600, "--lease", "2s"), r.Client("job", "load")
	must(t, frozen.Start())
	r.reach(frozen, 10)
	must(t, frozen.Pause())
	eventually(t, func() error {
		if output := runs(t, status, 0).Output(); !strings.Contains(output, "ended abnormally") {
			return fmt.Errorf("the job is %s", output)
		}
		return nil
	})
	successor := r.batch("load", 600)
	must(t, successor.Start())
	r.reach(successor, r.applied()+10)
	must(t, frozen.Resume())
	exits(t, frozen, 3, "lost the job's lease")
	exits(t, successor, 0)
	r.holds(600, true)
}
