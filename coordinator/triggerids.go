package coordinator

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// formerIDs finds out whether a message has already started a transaction under a different id from the one that
// it has now. An id contains the stream's creation time, and the server may since have changed that time. The
// earlier creation times can then be learned only from the list of transactions.
type formerIDs struct {
	client *Client

	mu sync.Mutex
	// created is the stream's creation time as it was when the listing began.
	created time.Time
	// former holds the stream's other creation times, as found in the ids of the transactions that started at
	// listedTo or later.
	former   map[int64]bool
	listedTo time.Time
	cursor   string
}

// clockMargin is how far a coordinator's clock may be behind that of NATS.
const clockMargin = time.Minute

func (f *formerIDs) hasStarted(ctx context.Context, d jetstream.Delivery) (bool, error) {
	if _, err := f.client.Lookup(ctx, d.OtherName); !errors.Is(err, protocol.ErrNotFound) {
		return err == nil, err
	}
	ids, err := f.candidates(ctx, d)
	if err != nil {
		return false, err
	}
	for _, id := range ids {
		result, err := f.client.Lookup(ctx, id)
		// A transaction that is older than the stream belongs to a message of a deleted stream with the same name.
		if err == nil && !result.Started.Before(d.StreamBegan) {
			return true, nil
		}
		if err != nil && !errors.Is(err, protocol.ErrNotFound) {
			return false, err
		}
	}
	return false, nil
}

// candidates returns the ids that the message may have had. It lists transactions back to the time of the message,
// and reads no page twice.
func (f *formerIDs) candidates(ctx context.Context, d jetstream.Delivery) ([]string, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.created.Equal(d.StreamCreated) {
		f.created = d.StreamCreated
		f.former = nil
		f.cursor = ""
	}
	from := slices.MaxFunc([]time.Time{d.Stored.Add(-clockMargin), d.StreamBegan}, time.Time.Compare)
	for f.former == nil || f.cursor != "" && !f.listedTo.Before(from) {
		page, err := f.client.List(ctx, protocol.Filter{Cursor: f.cursor, Limit: protocol.MaxPageSize})
		if err != nil {
			return nil, err
		}
		f.cursor = page.Next
		if f.former == nil {
			f.former = map[int64]bool{}
		}
		for _, result := range page.Results {
			f.listedTo = result.Started
			if created, ok := d.CreatedIn(result.ID); ok && created != d.StreamCreated.UnixMicro() {
				f.former[created] = true
			}
		}
	}
	var ids []string
	for created := range f.former {
		ids = append(ids, d.NameAt(created))
	}
	return ids, nil
}
