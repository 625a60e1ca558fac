package work

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Keeps reports whether the resource takes a watermark with exceptions.
func (w *Worker[Tx]) Keeps() bool {
	_, keeps := w.Resource.(capability.Keeper)
	return keeps
}

func (w *Worker[Tx]) sweep(ctx context.Context, r *protocol.Record) branch.Report {
	watermark := resource.Watermark{Sighting: protocol.Sighting{Journal: r.Journal, Shard: r.Shard, Position: r.Position}, Attempt: r.Attempt}
	var err error
	switch keeper, keeps := w.Resource.(capability.Keeper); {
	case r.Kind == protocol.KindWatermark:
		err = w.Resource.Sweep(ctx, watermark)
	case !keeps:
		err = errors.New("the resource takes no watermark with exceptions")
	default:
		if err = w.pin(ctx, r); err == nil {
			err = keeper.SweepExcept(ctx, watermark, r.From, r.Keep)
		}
	}
	if err != nil {
		return failure(err)
	}
	return acknowledge("", detail{})
}

// pin stores the exceptions that the watermark has yet to pass. Those below it were stored before it did.
func (w *Worker[Tx]) pin(ctx context.Context, r *protocol.Record) error {
	if len(r.Keep) == 0 {
		return nil
	}
	found, err := w.Resource.Recover(ctx)
	passed := ""
	for _, stored := range found.Watermarks {
		if stored.Journal == r.Journal && stored.Shard == r.Shard {
			passed = stored.Attempt
		}
	}
	for _, attempt := range r.Keep {
		if (err == nil || errors.Is(err, resource.ErrStale)) && attempt >= passed {
			key := protocol.BranchKey{Journal: r.Journal, Shard: r.Shard, Attempt: attempt, Branch: capability.Pin}
			_, err = w.Resource.Mark(ctx, key, resource.Marker{State: resource.StateNote})
		}
	}
	if errors.Is(err, resource.ErrStale) {
		return nil
	}
	return err
}
