package chaos

import (
	"fmt"
	"slices"
	"testing"
)

func TestASeedFixesTheTransfersAndTheFaults(t *testing.T) {
	targets := []*target{linkTarget("one"), linkTarget("other")}
	faults := func(seed uint64) (plan []string) {
		for _, f := range planFaults(seed, 50, 1000, targets) {
			plan = append(plan, fmt.Sprint(f.after, f.delay, f))
		}
		return plan
	}
	if !slices.Equal(faults(1), faults(1)) || !slices.Equal(planTransfers(1, 100), planTransfers(1, 100)) {
		t.Error("one seed gave two plans")
	}
	if slices.Equal(faults(1), faults(2)) || slices.Equal(planTransfers(1, 100), planTransfers(2, 100)) {
		t.Error("two seeds gave one plan")
	}
}
