package coordinator

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Enqueue returns as soon as JetStream has stored the transaction, whether or not a coordinator is running. The
// transaction then runs once for its id, in no particular order with others. Use [Client.Await] for its outcome.
// If the coordinator does not accept the transaction, for example because it names an unknown agent, it is rolled
// back with [protocol.ReasonInvalid].
//
// If the queue is full, the error is [protocol.ErrBusy]. After [protocol.ErrUnknown], enqueue the transaction
// again under the same id.
func (c *Client) Enqueue(ctx context.Context, tx protocol.Transaction) (id string, err error) {
	tx.ID = cmp.Or(tx.ID, newID())
	link, err := c.link()
	if err = cmp.Or(tx.Validate(), err); err != nil {
		return tx.ID, err
	}
	data, err := codec.Encode(&tx)
	if err != nil {
		return tx.ID, &protocol.Error{Code: protocol.CodeInvalid, ID: tx.ID, Message: "it cannot be encoded", Cause: err}
	}
	return tx.ID, link.Enqueue(ctx, tx.ID, data, tracing.Inject(ctx))
}

// Queue reports how many transactions have been enqueued and have yet to start.
func (c *Client) Queue(ctx context.Context) (protocol.QueueStatus, error) {
	response, err := c.caller.Call(ctx, 0, &protocol.Request{Verb: protocol.VerbQueue})
	if err != nil {
		return protocol.QueueStatus{}, err
	}
	return *cmp.Or(response.Queue, &protocol.QueueStatus{}), nil
}

// requestByQueuedID is like requestByID for a transaction that may still be in the queue. While the id is not
// found, it asks again, until every message that was in the queue at the start has left it.
func (c *Client) requestByQueuedID(ctx context.Context, request protocol.Request) (result protocol.Result, err error) {
	found := func() bool {
		result, err = c.requestByID(ctx, new(request))
		return !errors.Is(err, protocol.ErrNotFound)
	}
	if found() {
		return result, err
	}
	began, _ := c.Queue(ctx)
	for queue, tries := began, 0; !found() && queue.Waiting > 0 && queue.First <= began.Last; tries++ {
		backoff.Wait(ctx, backoff.Delay(10*time.Millisecond, time.Second, tries))
		queue, _ = c.Queue(ctx)
	}
	return result, err
}
