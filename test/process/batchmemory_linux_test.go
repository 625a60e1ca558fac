//go:build long

package process

import (
	"flag"
	"fmt"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

var memoryRows = flag.Int("memory-rows", 2000, "rows in the smaller of the two batches whose memory is compared")

func TestLongRunOfABatchTenTimesTheSizeTakesNoMoreMemory(t *testing.T) {
	t.Parallel()
	r := newRegister(t, 1)
	peakOf := func(rows int) (peak int) {
		batch := r.batch(fmt.Sprint("load-", rows), rows, "--parallel", "32")
		must(t, batch.Start())
		must(t, proctest.Until(t.Context(), func() error {
			// The figure is gone with the process, so the last one that could be read counts.
			if sample, err := batch.PeakMemory(); err == nil {
				peak = sample
			}
			if batch.Running() {
				return fmt.Errorf("%d rows are still running", rows)
			}
			return nil
		}))
		exits(t, batch, 0)
		t.Logf("%d rows: peak RSS %.1f MiB", rows, float64(peak)/(1<<20))
		return peak
	}
	// The margin is for the collector's timing. It is less than 250 bytes for each further row.
	if small, large := peakOf(*memoryRows), peakOf(10**memoryRows); small == 0 || large > small+4<<20 {
		t.Errorf("the peak grew from %d to %d bytes", small, large)
	}
}
