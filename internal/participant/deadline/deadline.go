// Package deadline has a context for work that often ends without having waited for anything.
package deadline

import (
	"context"
	"sync"
	"time"
)

// Context acts as context.WithDeadline of the background does, but sets its timer only when
// somebody first watches it.
type Context struct {
	at time.Time

	mu        sync.Mutex
	cancelled bool
	armed     context.Context //nolint:containedctx // It is what this one stands for.
	disarm    context.CancelFunc
}

// At makes a Context, which must be cancelled.
func At(at time.Time) *Context { return &Context{at: at} }

// Cancel ends the context.
func (c *Context) Cancel() {
	c.mu.Lock()
	c.cancelled = true
	disarm := c.disarm
	c.mu.Unlock()
	if disarm != nil {
		disarm()
	}
}

func (c *Context) arm() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.armed == nil && c.cancelled {
		c.armed, c.disarm = context.WithCancel(context.Background())
		c.disarm()
	} else if c.armed == nil {
		c.armed, c.disarm = context.WithDeadline(context.Background(), c.at)
	}
	return c.armed
}

// Deadline implements [context.Context].
func (c *Context) Deadline() (time.Time, bool) { return c.at, true }

// Done implements [context.Context].
func (c *Context) Done() <-chan struct{} { return c.arm().Done() }

// Err implements [context.Context].
func (c *Context) Err() error {
	c.mu.Lock()
	live := c.armed == nil && !c.cancelled && time.Until(c.at) > 0
	c.mu.Unlock()
	if live {
		return nil
	}
	return c.arm().Err()
}

// Value implements [context.Context]. It has no values, but through it package context finds
// the armed one, and so needs no goroutine for each child.
func (c *Context) Value(key any) any {
	c.mu.Lock()
	armed := c.armed
	c.mu.Unlock()
	if armed == nil {
		return nil
	}
	return armed.Value(key)
}
