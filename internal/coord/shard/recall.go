package shard

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/archive"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	maxReads        = 16
	defaultPageSize = 100
	maxPageBytes    = 768 << 10
)

// read runs answer, which reads from JetStream, on a goroutine of its own. At most maxReads run at once, because reads
// share the link to NATS with the appends, and with many at once each would finish too late to be of use. A request
// that waits too long for its turn is dropped, and its sender repeats it.
func (o *owner) read(answer func()) {
	o.work.Go(func() {
		select {
		case o.reads <- struct{}{}:
			defer func() { <-o.reads }()
			answer()
		case <-time.After(rpc.StaleAfter):
		case <-o.term.Done():
		}
	})
}

// finished returns the entry that a pointer names. The argument frame caches the frame that was read last.
func (o *owner) finished(pointer kernel.Pointer, frame *jetstream.JournalFrame) (*format.Finished, error) {
	if frame.Sequence != pointer.Sequence {
		var err error
		if *frame, err = o.journal.Get(o.term, pointer.Sequence); err != nil {
			return nil, err
		}
	}
	for line := range bytes.Lines(frame.Entries) {
		var entry format.Entry
		if bytes.Contains(line, []byte(pointer.Attempt)) && codec.Decode(line, &entry) == nil &&
			entry.Finished != nil && entry.Finished.Result.Attempt == pointer.Attempt {
			return entry.Finished, nil
		}
	}
	return nil, jetstream.ErrNoFrame
}

func (o *owner) recall(recall *kernel.Recall) {
	finished, err := o.finished(recall.Pointer, &jetstream.JournalFrame{})
	switch {
	case err == nil:
		response := recall.Response(finished)
		o.reply(recall.To, &response)
	case errors.Is(err, jetstream.ErrNoFrame):
		o.reply(recall.To, &protocol.Response{Error: protocol.Errorf(protocol.CodeUnknown, "",
			"attempt %s was %s, but its result is no longer in the journal", recall.Pointer.Attempt, recall.Pointer.Outcome)})
	}
}

// list merges the engine's listing with results from the archive, and replies with the page.
func (o *owner) list(listing *kernel.Listing) {
	filter, results := listing.Filter, listing.Results
	// Attempts below the horizon were not examined, so the page must end there.
	horizon := listing.Horizon
	if search := engine.NewSearch(filter); !search.IsOpen() {
		pointers, err := o.archive.List(archive.Query{
			From: search.From, Below: search.Below, Limit: filter.Limit + 1,
			Outcome: filter.Outcome, IDPrefix: filter.IDPrefix, Terms: search.Terms,
		})
		if refusal, ok := errors.AsType[*protocol.Error](err); ok {
			o.reply(listing.To, &protocol.Response{Error: refusal})
		}
		if err != nil {
			return
		}
		if len(pointers) > filter.Limit {
			pointers, horizon = pointers[:filter.Limit], max(horizon, pointers[filter.Limit-1].Attempt)
		}
		var frame jetstream.JournalFrame
		for _, pointer := range pointers {
			finished, err := o.finished(pointer, &frame)
			if err != nil && !errors.Is(err, jetstream.ErrNoFrame) {
				return
			}
			if err == nil && search.Selects(&finished.Result) {
				results = append(results, engine.Summary(finished.Result))
			}
		}
	}
	slices.SortStableFunc(results, func(a, b protocol.Result) int { return cmp.Compare(b.Attempt, a.Attempt) })
	results = slices.CompactFunc(results, func(a, b protocol.Result) bool { return a.Attempt == b.Attempt })
	o.reply(listing.To, &protocol.Response{Page: paginate(results, filter.Limit, horizon)})
}

func paginate(results []protocol.Result, limit int, horizon string) *protocol.Page {
	size := 0
	for i := range results {
		if results[i].Attempt < horizon {
			return &protocol.Page{Results: results[:i], Next: horizon}
		}
		line, _ := codec.Encode(&results[i])
		size += len(line)
		if i == limit || (i > 0 && size > maxPageBytes) {
			return &protocol.Page{Results: results[:i], Next: results[i-1].Attempt}
		}
	}
	return &protocol.Page{Results: results, Next: horizon}
}
