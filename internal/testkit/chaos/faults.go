package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// fault is due when so many transfers have started, and then after a delay. Counting transfers
// spreads the faults over the load, however fast the machine is.
type fault struct {
	after           int
	delay, duration time.Duration
	target          *target
	harm            harm
}

func (f fault) String() string {
	return fmt.Sprintf("%s: %s for %s", f.target.name, f.harm.name, f.duration)
}

func planFaults(seed uint64, count, transfers int, targets []*target) []fault {
	random := rand.New(rand.NewPCG(seed, 2)) //nolint:gosec // It must repeat.
	between := func(low, high int) time.Duration { return time.Duration(low+random.IntN(high-low)) * time.Millisecond }
	var weighted []*target
	for _, t := range targets {
		weighted = append(weighted, slices.Repeat([]*target{t}, t.weight)...)
	}
	faults := make([]fault, count)
	for i := range faults {
		f := fault{after: (i + 1) * transfers / (count + 1), target: weighted[random.IntN(len(weighted))], duration: between(50, 1500)}
		f.harm = f.target.harms[random.IntN(len(f.target.harms))]
		switch roll := random.IntN(20); {
		case roll == 0:
			// Beyond an election of NATS.
			f.duration = between(9000, 12000)
		case roll < 6:
			// Beyond the lease, and often the link timeout.
			f.duration = between(2200, 4500)
		}
		if i > 0 && random.IntN(3) == 0 {
			// It hits the fault before, or the recovery from that.
			f.after, f.delay = faults[i-1].after, faults[i-1].delay+between(0, 2500)
		}
		faults[i] = f
	}
	return faults
}

// healTimeout bounds one fault, with a drain before it and a start after.
const healTimeout = 2 * time.Minute

// injector applies faults.
type injector struct {
	load     *load
	log      *slog.Logger
	progress io.Writer

	mu                  sync.Mutex
	done                map[string]int
	active, overlapping int
}

// run returns when every fault has been healed, or one could not be.
func (in *injector) run(ctx context.Context, faults []fault) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	in.done = map[string]int{}
	var work sync.WaitGroup
	for _, f := range faults {
		if in.await(ctx, f.after) != nil {
			break
		}
		work.Go(func() {
			if err := in.apply(ctx, f); err != nil {
				stop(fmt.Errorf("%s: %w", f, err))
			}
		})
	}
	work.Wait()
	return context.Cause(ctx)
}

var errNotDue = errors.New("the fault is not due")

func (in *injector) await(ctx context.Context, transfers int) error {
	return proctest.Until(ctx, func() error {
		if int(in.load.started.Load()) < transfers {
			return errNotDue
		}
		return ctx.Err()
	})
}

func (in *injector) apply(ctx context.Context, f fault) error {
	backoff.Wait(ctx, f.delay)
	f.target.turn.Lock()
	defer f.target.turn.Unlock()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	in.begin(f)
	defer in.end(f)
	ctx, cancel := context.WithTimeout(ctx, healTimeout)
	defer cancel()
	return f.harm.apply(ctx, func() { backoff.Wait(ctx, f.duration) })
}

func (in *injector) begin(f fault) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.active++; in.active > 1 {
		in.overlapping++
	}
	in.done[f.harm.name]++
	started := min(int(in.load.started.Load()), len(in.load.transfers))
	in.log.Info("fault", "what", f, "transfers", started)
	if in.progress != nil {
		_, _ = fmt.Fprintf(in.progress, "%s %8d  %s\n", time.Now().Format(time.TimeOnly), started, f)
	}
}

func (in *injector) end(f fault) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.active--
	in.log.Info("healed", "what", f)
}
