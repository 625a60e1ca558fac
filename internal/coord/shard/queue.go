package shard

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/semaphore"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// queueReader submits each enqueued transaction to its shard, as a client would. It runs in the owner of the first
// shard.
type queueReader struct {
	*owner
	// registrationEnds is the end of the grace period in which agents that start together with the coordinator may
	// still register.
	registrationEnds time.Time
	// returned maps the sequence of each message that was returned to the queue to its returnedMessage.
	returned sync.Map
	// inFlight bounds, for each shard, the bytes that are being submitted to the shard.
	inFlight []*semaphore.Weighted
}

// maxInFlightBytes keeps large messages from putting a shard's owner so far behind that they must all be sent again.
const maxInFlightBytes = 128 << 10

// returnedMessage is what the reader remembers of a message that it returned to the queue.
type returnedMessage struct {
	// since is the latest time at which the transaction is known not to have started, in Unix milliseconds.
	since int64
	// next is the number of the next delivery if the transaction has certainly not started, and otherwise zero. If the
	// message comes back with that number, no other reader has had it in between.
	next uint64
}

func (o *owner) readQueue() {
	const parallel = 128
	q := &queueReader{owner: o, registrationEnds: time.Now().Add(4 * o.Engine.LinkTimeout)}
	for range o.Shards {
		q.inFlight = append(q.inFlight, semaphore.NewWeighted(maxInFlightBytes))
	}
	for tries := 0; o.term.Err() == nil; tries++ {
		err := o.Link.EnsureQueue(o.term, o.Storage)
		if err == nil {
			err = o.Link.ReadQueue(o.term, parallel, q.take)
		}
		if tries%100 == 1 && o.term.Err() == nil {
			o.Logger.Warn("the queue cannot be read, so work that is enqueued does not start", "error", err)
		}
		backoff.Wait(o.term, backoff.Delay(o.Lease/8, time.Minute, tries))
	}
}

var errNotYet = errors.New("it has not been submitted")

// take submits one message. An error returns the message to the queue.
func (q *queueReader) take(ctx context.Context, message jetstream.Queued) error {
	work, problem := parseQueued(message)
	queued := &protocol.Queued{StoredMillis: message.Stored.UnixMilli(), Problem: problem}
	stored, _ := q.returned.LoadAndDelete(message.Sequence)
	if before, _ := stored.(returnedMessage); message.Delivery > 1 && message.Delivery != before.next {
		queued.SinceMillis = cmp.Or(before.since, queued.StoredMillis)
	}
	request := &protocol.Request{
		Verb: protocol.VerbSubmit, Transaction: &work, Detach: true,
		Queued: queued, Trace: jetstream.TraceOf(message.Msg),
	}
	asked, err := time.Now().UnixMilli(), q.submit(ctx, request, message)
	if err != nil {
		known := returnedMessage{since: cmp.Or(queued.SinceMillis, asked)}
		if errors.Is(err, protocol.ErrBusy) || (errors.Is(err, errNotYet) && queued.SinceMillis == 0) {
			known = returnedMessage{since: asked, next: message.Delivery + 1}
		}
		q.returned.Store(message.Sequence, known)
		// Without a pause, messages that cannot start yet would be redelivered in a busy loop.
		backoff.Wait(ctx, q.Lease/8)
	}
	return err
}

// submit returns nil once the work has started, or has a result that says why it did not start.
func (q *queueReader) submit(ctx context.Context, request *protocol.Request, message jetstream.Queued) error {
	known := true
	if time.Now().Before(q.registrationEnds) {
		q.step(func(time.Time) { known = q.engine.Knows(request) })
	}
	// A shard without an owner must not hold up the work of the others for long.
	timeout := 4 * q.Engine.LinkTimeout
	turn, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	inFlight, size := q.inFlight[subjects.Shard(request.Transaction.ID, q.Shards)], int64(min(len(message.Data), maxInFlightBytes))
	if !known || inFlight.Acquire(turn, size) != nil {
		return errNotYet
	}
	defer inFlight.Release(size)
	ctx, cancel = context.WithTimeout(ctx, timeout)
	defer cancel()
	for queued := request.Queued; ; {
		work := request.Transaction
		_, err := q.Caller.CallFor(ctx, work.ID, request)
		switch refusal, _ := errors.AsType[*protocol.Error](err); {
		case errors.Is(err, protocol.ErrIDReused) && work.ID == fallbackID(message):
			return nil
		case errors.Is(err, protocol.ErrIDReused):
			queued.Problem = fmt.Sprintf("its id %q has been used for other work", work.ID)
			request.Transaction = &protocol.Transaction{ID: fallbackID(message)}
			q.notify(protocol.Notice{
				Kind: protocol.NoticeUnreadable, Time: time.Now(), ID: fallbackID(message),
				Message: "a transaction from the queue was not run: " + queued.Problem,
			})
		case errors.Is(err, protocol.ErrInvalid) && queued.Problem == "":
			queued.Problem = kernel.Clip(refusal.Message)
		case errors.Is(err, protocol.ErrInvalid) && work.HasWork():
			request.Transaction = &protocol.Transaction{ID: work.ID}
		default:
			return err
		}
	}
}

// fallbackID returns the id for a message that has no usable id of its own.
func fallbackID(message jetstream.Queued) string {
	return fmt.Sprintf("queued-%d-%s", message.Sequence, strconv.FormatInt(message.Stored.UnixNano(), 36))
}

// parseQueued decodes a message. The work that it returns always has an id. If problem is not empty, the work has
// nothing but the id.
func parseQueued(message jetstream.Queued) (work protocol.Transaction, problem string) {
	data := bytes.TrimPrefix(message.Data, []byte("\uFEFF"))
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&work)
	switch {
	case !utf8.Valid(data):
		problem = "it is not UTF-8"
	case err != nil:
		problem = "it is not a transaction in JSON: " + err.Error()
		var named struct{ ID string }
		_ = json.Unmarshal(data, &named)
		work.ID = named.ID
	case len(bytes.TrimSpace(data[decoder.InputOffset():])) > 0:
		problem = "it goes on after its transaction: publish each in a message of its own"
	}
	work.ID = cmp.Or(work.ID, message.Header.Get(nats.MsgIdHdr), fallbackID(message))
	if len(work.ID) > protocol.MaxIDBytes || !utf8.ValidString(work.ID) {
		work.ID, problem = fallbackID(message), fmt.Sprintf("its id is not UTF-8 of at most %d bytes", protocol.MaxIDBytes)
	}
	if problem != "" {
		work = protocol.Transaction{ID: work.ID}
	}
	return work, kernel.Clip(problem)
}

func (o *owner) describeQueue(reply string) {
	if status, err := o.Link.QueueStatus(o.term); err == nil {
		o.reply(reply, &protocol.Response{Queue: &status})
	}
}
