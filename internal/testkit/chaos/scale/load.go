package scale

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	callers = 256
	lookups = 2000
)

func idOf(number int) string { return fmt.Sprintf("order-%010d", number) }

func (s *site) commit(ctx context.Context, number int) error {
	_, err := s.client.Commit(ctx, idOf(number), branches...)
	return err
}

// fill runs transactions until so many have finished.
func (s *site) fill(ctx context.Context, count int) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var (
		next atomic.Int64
		work sync.WaitGroup
	)
	next.Store(int64(s.finished))
	started, heap := time.Now(), watchHeap(s.owner)
	for range callers {
		work.Go(func() {
			for number := int(next.Add(1)) - 1; number < count && ctx.Err() == nil; number = int(next.Add(1)) - 1 {
				if err := s.commit(ctx, number); err != nil {
					stop(err)
				}
			}
		})
	}
	work.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.print("filled at", "%.0f a second", float64(max(0, count-s.finished))/time.Since(started).Seconds())
	s.print("owner's live heap, under load", "%s", heap())
	s.finished = max(s.finished, count)
	return nil
}

func (s *site) measureLookups(ctx context.Context) error {
	heap := watchHeap(s.owner)
	times := make([]time.Duration, lookups)
	for i := range times {
		id, started := idOf(rand.IntN(s.finished)), time.Now() //nolint:gosec // It only spreads the reads.
		result, err := s.client.Lookup(ctx, id)
		times[i] = time.Since(started)
		if err != nil {
			return err
		}
		if result.Outcome != protocol.Committed {
			return fmt.Errorf("%s was committed, and is now %s", id, result.Outcome)
		}
	}
	slices.Sort(times)
	const precision = 10 * time.Microsecond
	s.print("owner's live heap, during lookups", "%s", heap())
	s.print("lookup of a random id", "median %s, 99th percentile %s",
		times[lookups/2].Round(precision), times[lookups*99/100].Round(precision))
	return nil
}
