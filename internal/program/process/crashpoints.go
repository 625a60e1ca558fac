//go:build crashpoints

package process

import (
	"context"
	"fmt"
	"os"

	"github.com/syncpoint-go/syncpoint/internal/support/fault"
)

// WithCrashPoint gives a context under which a coordinator or agent dies of SIGKILL at the
// point that SYNCPOINT_CRASH_AT names.
func WithCrashPoint(ctx context.Context) context.Context {
	fatal := fault.Point(os.Getenv("SYNCPOINT_CRASH_AT"))
	if fatal == "" {
		return ctx
	}
	return fault.With(ctx, func(point fault.Point) bool {
		if point != fatal {
			return false
		}
		fmt.Fprintln(os.Stderr, "crashing at", point)
		self, err := os.FindProcess(os.Getpid())
		if err == nil {
			err = self.Kill()
		}
		if err != nil {
			panic(err)
		}
		// The signal may take a moment, and nothing past the point may run.
		select {}
	})
}
