//go:build !crashpoints

package process

import "context"

// WithCrashPoint gives ctx as it is. Under the build tag crashpoints, it makes a coordinator or
// agent die of SIGKILL at the point that SYNCPOINT_CRASH_AT names.
func WithCrashPoint(ctx context.Context) context.Context { return ctx }
