// Package backoff has the waits between tries.
package backoff

import (
	"context"
	"hash/fnv"
	"time"
)

// Delay returns first, doubled once for each earlier try, up to limit.
func Delay(first, limit time.Duration, tries int) time.Duration {
	for ; tries > 0 && first < limit; tries-- {
		first *= 2
	}
	return min(first, limit)
}

// Jitter returns a duration between d/2 and d. It is derived from the name and the count, so a simulation repeats
// it.
func Jitter(d time.Duration, name string, count int) time.Duration {
	hash := fnv.New32a()
	_, _ = hash.Write(append([]byte{byte(count)}, name...)) //nolint:gosec // Any bits of count will do.
	return d/2 + d/2/1024*time.Duration(hash.Sum32()>>8%1024)
}

// Wait sleeps for d, and reports whether d passed before the context ended.
func Wait(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
