package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"
)

// Load is a closed loop: each client starts its next operation when its last one has ended.
type Load struct {
	Clients int
	// Warmup runs before Duration, and is not counted.
	Warmup, Duration time.Duration
}

// MaxClients bounds Load.Clients, as each has a connection.
const MaxClients = 4096

// Validate checks that the load can run.
func (l Load) Validate() error {
	switch {
	case l.Clients < 1 || l.Clients > MaxClients:
		return fmt.Errorf("clients is %d: it must be between 1 and %d", l.Clients, MaxClients)
	case l.Duration <= 0 || l.Warmup < 0:
		return errors.New("the duration must be above zero, and the warm-up cannot be negative")
	}
	return nil
}

// Stats describe the operations that ended within the duration.
type Stats struct {
	Count     int
	PerSecond float64
	P50, P99  time.Duration
}

// Operation is one unit of work by a client, numbered from zero.
type Operation func(ctx context.Context, client int) error

// stragglers bounds the wait for operations that are in flight at the end. They are not
// counted, but must not run on into the next measurement.
const stragglers = 30 * time.Second

// Measure runs the operation under the load. Its first error ends the run, since a rate with
// failures in it compares with nothing.
func Measure(ctx context.Context, load Load, operation Operation) (Stats, error) {
	if err := load.Validate(); err != nil {
		return Stats{}, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	from := time.Now().Add(load.Warmup)
	until := from.Add(load.Duration)
	// A deadline would also replace each operation's own, shorter timeout.
	defer time.AfterFunc(time.Until(until)+stragglers, func() { fail(errors.New("an operation did not end")) }).Stop()
	latencies := make([][]time.Duration, load.Clients)
	var clients sync.WaitGroup
	for client := range load.Clients {
		clients.Go(func() {
			// A context for each client keeps them from contending for one parent's lock.
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			for began := time.Now(); began.Before(until) && ctx.Err() == nil; {
				if err := operation(ctx, client); err != nil {
					fail(err)
					return
				}
				ended := time.Now()
				if !ended.Before(from) && ended.Before(until) {
					latencies[client] = append(latencies[client], ended.Sub(began))
				}
				began = ended
			}
		})
	}
	clients.Wait()
	if ctx.Err() != nil {
		return Stats{}, context.Cause(ctx)
	}
	return summarize(slices.Concat(latencies...), load.Duration)
}

func summarize(latencies []time.Duration, duration time.Duration) (Stats, error) {
	if len(latencies) == 0 {
		return Stats{}, fmt.Errorf("nothing ended within %s: measure for longer", duration)
	}
	slices.Sort(latencies)
	count := float64(len(latencies))
	nearestRank := func(fraction float64) time.Duration { return latencies[int(math.Ceil(fraction*count))-1] }
	return Stats{Count: len(latencies), PerSecond: count / duration.Seconds(), P50: nearestRank(0.5), P99: nearestRank(0.99)}, nil
}
