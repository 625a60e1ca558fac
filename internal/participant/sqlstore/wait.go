package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
)

const (
	// BriefWait is how long a finishing method waits for a lock.
	BriefWait = 200 * time.Millisecond
	// OpenWait is how long Open waits for a replica that is making the tables.
	OpenWait = 10 * time.Second

	minPoolWait  = 5 * time.Second
	rollbackWait = 5 * time.Second
)

// Acquire calls take to get a connection, and gives [resource.ErrConflict] if none
// comes free in time. A queue for connections is no sign of a deadlock, so it gets
// more timeout than a short lockWait would give.
func Acquire[Conn any](ctx context.Context, lockWait time.Duration, take func(context.Context) (Conn, error)) (Conn, error) {
	wait := max(lockWait, minPoolWait)
	bounded, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	conn, err := take(bounded)
	if err != nil && bounded.Err() != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w: no database connection came free in %s", resource.ErrConflict, wait)
	}
	return conn, err
}

// WhileBusy repeats try for as long as it gives [resource.ErrBusy], up to timeout.
func WhileBusy(ctx context.Context, timeout time.Duration, try func() error) error {
	deadline := time.Now().Add(timeout)
	for tries := 0; ; tries++ {
		err := try()
		if !errors.Is(err, resource.ErrBusy) || time.Now().After(deadline) {
			return err
		}
		if !backoff.Wait(ctx, backoff.Delay(time.Millisecond, 25*time.Millisecond, tries)) {
			return ctx.Err()
		}
	}
}

// ForRollback gives the context for a rollback, which is most needed when ctx has
// ended.
func ForRollback(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), rollbackWait)
}

// RoundUp gives d in whole units: at least one, since databases take zero for
// "never wait" or "wait for ever", and at most limit.
func RoundUp(d, unit time.Duration, limit int64) int64 {
	return min(max(int64((d-1)/unit)+1, 1), limit)
}

// Slots is a semaphore that serves its waiters in order.
type Slots chan struct{}

// Take waits for a slot.
func (s Slots) Take(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Give returns a slot.
func (s Slots) Give() { <-s }
