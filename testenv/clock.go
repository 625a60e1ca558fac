package testenv

import (
	"context"
	"time"
)

// Advance moves the clock of sagas forward: that of their sleeps, the timeouts of signals and steps, their deadlines,
// and the delays between tries. Leases, votes and the retention time go by the real one.
//
// It stops at each time that a saga waits for, and lets the agents do the work that is then due. So three sleeps of a
// day in a row all end within 72 hours. It waits for up to five seconds each time for an agent that does not answer.
func (e *Env) Advance(by time.Duration) {
	e.t.Helper()
	const patience = 5 * time.Second
	for clock := &e.rig.Clock; ; {
		var next time.Duration
		began := time.Now()
		e.poll(func(ctx context.Context) bool {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			queue, _ := e.Client().Queue(ctx)
			var busy bool
			next, busy = clock.Ask()
			return (!busy && queue.Waiting == 0) || time.Since(began) > patience
		})
		if by <= 0 {
			return
		}
		if next == 0 || next > by {
			next = by
		}
		clock.Skip(next)
		by -= next
	}
}

// Now gives the time by the clock of sagas.
func (e *Env) Now() time.Time { return time.Now().Add(e.rig.Clock.Ahead()) }
