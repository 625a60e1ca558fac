package rig

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/support/fault"
)

// Service is a coordinator or an agent.
type Service interface {
	Run(ctx context.Context) error
	Ready() error
}

// Participant is a service with a link of its own, which can be made to fail.
type Participant struct {
	rig  *Rig
	name string
	// number counts the participants of the rig.
	number  int
	link    *link
	conn    *nats.Conn
	service Service

	mu     sync.Mutex
	cancel context.CancelCauseFunc
	// stopped is closed when Run has returned err.
	stopped chan struct{}
	err     error
	traps   map[fault.Point]*trap
}

type trap struct {
	crash   bool
	reached chan struct{}
}

// String names the participant, and is the same in each rig that is built the same way.
func (p *Participant) String() string { return fmt.Sprintf("%s (%d)", p.name, p.number) }

// Cut drops all that the participant sends or is sent, until Heal.
func (p *Participant) Cut() { p.link.set(true) }

// Heal restores the link.
func (p *Participant) Heal() { p.link.set(false) }

// Trap cuts the link, or crashes the participant, the next time that it reaches the point.
func (p *Participant) Trap(point fault.Point, crash bool) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	t := &trap{crash: crash, reached: make(chan struct{})}
	p.traps[point] = t
	return t.reached
}

func (p *Participant) at(ctx context.Context, point fault.Point) bool {
	p.mu.Lock()
	t := p.traps[point]
	delete(p.traps, point)
	p.mu.Unlock()
	if t != nil {
		if t.crash {
			p.kill()
		} else {
			p.Cut()
		}
		close(t.reached)
	}
	p.rig.mu.Lock()
	watch := p.rig.watch
	p.rig.mu.Unlock()
	if watch != nil && !fault.Crashed(ctx) && watch(p, point) {
		p.kill()
	}
	return fault.Crashed(ctx)
}

func (p *Participant) kill() {
	p.link.sever()
	p.interrupt(fault.ErrCrashed)
}

func (p *Participant) interrupt(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cancel != nil {
		p.cancel(cause)
	}
}

// Crash stops the participant without a word, and without draining.
func (p *Participant) Crash() error {
	p.kill()
	return p.wait()
}

// AwaitStop waits until the participant has stopped.
func (p *Participant) AwaitStop() error { return p.wait() }

// Stop stops the participant as a signal would, and waits for its drain.
func (p *Participant) Stop() error {
	p.interrupt(nil)
	return p.wait()
}

func (p *Participant) wait() error {
	p.mu.Lock()
	stopped := p.stopped
	p.mu.Unlock()
	if stopped == nil {
		return nil
	}
	<-stopped
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err != nil {
		return fmt.Errorf("%s: %w", p.name, p.err)
	}
	return nil
}

// Start runs the participant, after stopping it if it still runs. It keeps only what it had stored.
func (p *Participant) Start() error {
	if err := p.Stop(); err != nil {
		return err
	}
	p.Heal()
	ctx, cancel := context.WithCancelCause(fault.WithClock(context.Background(), &p.rig.Clock))
	stopped := make(chan struct{})
	p.mu.Lock()
	p.cancel, p.stopped = cancel, stopped
	p.mu.Unlock()
	go func() {
		defer close(stopped)
		err := p.service.Run(fault.With(ctx, func(point fault.Point) bool { return p.at(ctx, point) }))
		p.mu.Lock()
		defer p.mu.Unlock()
		p.err = err
	}()
	return nil
}

// Ready is the service's.
func (p *Participant) Ready() error { return p.service.Ready() }

// AwaitReady waits until the participant is ready, or has crashed at a trap.
func (p *Participant) AwaitReady(ctx context.Context) error {
	p.mu.Lock()
	stopped := p.stopped
	p.mu.Unlock()
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for {
		err := p.service.Ready()
		if err == nil {
			return nil
		}
		select {
		case <-ticker.C:
		case <-stopped:
			return p.wait()
		case <-ctx.Done():
			return fmt.Errorf("%s is not ready: %w", p.name, errors.Join(err, context.Cause(ctx)))
		}
	}
}
