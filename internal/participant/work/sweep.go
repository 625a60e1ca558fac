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
	watermark := resource.Watermark{
		Sighting: protocol.Sighting{Journal: r.Journal, Shard: r.Shard, Position: r.Position},
		Attempt:  r.Attempt,
	}
	var err error
	switch keeper, keeps := w.Resource.(capability.Keeper); {
	case r.Kind == protocol.KindWatermark:
		err = w.Resource.Sweep(ctx, watermark)
	case !keeps:
		err = errors.New("the resource takes no watermark with exceptions")
	default:
		err = keeper.SweepExcept(ctx, watermark, r.From, r.Keep)
	}
	if err != nil {
		return failure(err)
	}
	return acknowledge("", detail{})
}
