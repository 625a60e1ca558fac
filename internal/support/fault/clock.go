package fault

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Clock lets a test move the clock of sagas forward, in all its coordinators. It travels in the context as a Hook
// does.
type Clock struct {
	ahead atomic.Int64

	mu     sync.Mutex
	owners map[int]Owner
}

// Owner makes a shard adopt the clock's time. It returns how much further the clock must move to wake a saga, or
// zero. The result busy says that the shard's sagas have work in progress, or that the shard cannot tell.
type Owner func() (next time.Duration, busy bool)

type clockKey struct{}

// WithClock returns a context that carries the clock.
func WithClock(ctx context.Context, clock *Clock) context.Context {
	return context.WithValue(ctx, clockKey{}, clock)
}

// ClockFrom returns the context's clock, which is nil outside tests.
func ClockFrom(ctx context.Context) *Clock {
	clock, _ := ctx.Value(clockKey{}).(*Clock)
	return clock
}

// Ahead returns how far the clock is ahead of real time.
func (c *Clock) Ahead() time.Duration { return time.Duration(c.ahead.Load()) }

// Skip moves the clock forward.
func (c *Clock) Skip(by time.Duration) { c.ahead.Add(int64(by)) }

// Own registers the latest owner of a shard.
func (c *Clock) Own(shard int, owner Owner) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.owners == nil {
		c.owners = map[int]Owner{}
	}
	c.owners[shard] = owner
}

// Ask calls the Owner of every shard. It returns the shortest nonzero time to a wake-up, and whether any shard is
// busy.
func (c *Clock) Ask() (next time.Duration, busy bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, owner := range c.owners {
		in, working := owner()
		busy = busy || working
		if in > 0 && (next == 0 || in < next) {
			next = in
		}
	}
	return next, busy
}
