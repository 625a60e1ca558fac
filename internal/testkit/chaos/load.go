package chaos

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// stallLimit is how long nothing may get done. It is far more than any faults together last.
const stallLimit = 90 * time.Second

// load runs the transfers, and notes what each caller is told.
type load struct {
	client    *coordinator.Client
	transfers []transfer
	started   atomic.Int64

	mu           sync.Mutex
	lastDone     time.Time
	longestStall time.Duration
}

func newLoad(client *coordinator.Client, transfers []transfer) *load {
	return &load{client: client, transfers: transfers, lastDone: time.Now()}
}

func (l *load) run(ctx context.Context, callers int) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	watchdog := time.AfterFunc(stallLimit, func() { stop(fmt.Errorf("stalled: no transfer was done for %s", stallLimit)) })
	defer watchdog.Stop()
	var work sync.WaitGroup
	for range callers {
		work.Go(func() {
			for ctx.Err() == nil {
				next := int(l.started.Add(1)) - 1
				if next >= len(l.transfers) {
					return
				}
				t := &l.transfers[next]
				if l.call(ctx, t); isDone(t.told) {
					l.noteDone()
					watchdog.Reset(stallLimit)
				}
			}
		})
	}
	work.Wait()
	return context.Cause(ctx)
}

func (l *load) noteDone() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.longestStall, l.lastDone = max(l.longestStall, time.Since(l.lastDone)), time.Now()
}

func (l *load) call(ctx context.Context, t *transfer) {
	t.told = l.submit(ctx, t, t.timeout)
	if t.persists && (t.told == protocol.Unknown || t.told == notStarted) {
		// That the second call changed nothing says nothing of the first.
		if second := l.submit(ctx, t, fullTimeout); second != notStarted {
			t.told = second
		}
	}
	if t.repeats && isDone(t.told) {
		if second := l.submit(ctx, t, fullTimeout); second != t.told && second != protocol.Unknown && second != notStarted {
			t.contradiction = fmt.Sprintf("it was %s, and when submitted again %s", t.told, second)
		}
	}
}

func (l *load) submit(ctx context.Context, t *transfer, timeout time.Duration) protocol.Outcome {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var (
		result protocol.Result
		err    error
	)
	if t.style == conversation {
		result, err = l.client.Do(ctx, t.id, func(ctx context.Context, v *coordinator.Conversation) error {
			for _, call := range t.calls() {
				if _, err := v.Call(ctx, call); err != nil {
					return err
				}
			}
			return nil
		})
	} else {
		result, err = l.client.Submit(ctx, t.transaction())
	}
	switch {
	case (err == nil) != isDone(result.Outcome):
	case isDone(result.Outcome), isUndone(result.Outcome), result.Outcome == protocol.Damaged:
		return result.Outcome
	case errors.Is(err, protocol.ErrUnknown):
		return protocol.Unknown
	case errors.Is(err, protocol.ErrUnavailable), errors.Is(err, protocol.ErrBusy):
		return notStarted
	case t.style == conversation && errors.Is(err, protocol.ErrWrongState):
		// The conversation that the caller gave up on is still open.
		return notStarted
	}
	t.contradiction = fmt.Sprintf("the outcome is %q, and the error: %v", result.Outcome, err)
	return protocol.Unknown
}
