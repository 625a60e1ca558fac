package testenv

import (
	"context"
	"time"
)

// Advance moves the sagas' clock forward. That clock drives sleeps, the timeouts of signals and steps, deadlines,
// and the delays between tries. Leases, votes and the retention time use the real clock.
//
// Advance stops at each timer on the way, and lets the agents do the work that is then due. So a saga that sleeps for
// a day three times in a row ends within one Advance of 72 hours. If an agent does not answer, Advance waits for up to
// five seconds at each timer, and then goes on.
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

// Now returns the time on the sagas' clock, which [Env.Advance] moves.
func (e *Env) Now() time.Time { return time.Now().Add(e.rig.Clock.Ahead()) }
