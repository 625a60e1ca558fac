//go:build long

package chaos

import (
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/chaos/scale"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestLongRunDiskUseFallsAfterARestartWithAShorterRetention(t *testing.T) {
	proctest.SkipIfShort(t)
	t.Parallel()
	must(t, scale.Run(t.Context(), scale.Config{Points: []int{20_000}, Retention: time.Second, Timeout: 10 * time.Minute}, t.Output()))
}
