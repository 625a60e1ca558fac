package coordinator

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// TriggerConfig says which messages start transactions.
type TriggerConfig struct {
	// Stream names one of the program's own streams, which must exist.
	Stream string
	// Consumer names the durable consumer, which is made if it is missing. Processes that give the
	// same name share the messages.
	Consumer string
	// Subject narrows the stream to a subject, which may have wildcards.
	Subject string
	// Parallel is how many messages are handled at once. Zero means 16.
	Parallel int
}

// Trigger starts a transaction or saga for each message of a stream, until the context ends. The
// transaction continues the message's trace.
//
// A message is acknowledged once its transaction is in the journal. Unless build sets an id, the id is derived
// from the message, so a redelivery within the retention time starts nothing. If build returns a transaction
// without work, the message is skipped. If build fails or the transaction is refused, the error is logged and the
// message is redelivered later, so no message is lost.
func (c *Client) Trigger(
	ctx context.Context, config TriggerConfig, build func(ctx context.Context, msg *nats.Msg) (protocol.Transaction, error),
) error {
	const defaultParallel = 16
	return c.subscribe(ctx, jetstream.Subscription{
		Stream: config.Stream, Consumer: config.Consumer, Subject: config.Subject,
		Parallel:   cmp.Or(max(0, config.Parallel), defaultParallel),
		WasHandled: (&formerIDs{client: c}).hasStarted,
		Handle: func(ctx context.Context, msg *nats.Msg, name string) error {
			ctx = tracing.Extract(ctx, jetstream.TraceOf(msg))
			tx, err := build(ctx, msg)
			if err != nil || !tx.HasWork() {
				return err
			}
			named := tx.ID != ""
			tx.ID = cmp.Or(tx.ID, name)
			if _, err = c.Start(ctx, tx); errors.Is(err, protocol.ErrIDReused) && !named {
				// For an earlier delivery, build returned different work, and that work has started.
				return nil
			}
			return err
		},
	})
}

// Follow calls handle with the lifecycle events of all transactions, in order, until the context ends. It reads
// through a durable consumer of the given name, so it resumes where it left off. A new name starts with the oldest
// event of the retention time.
//
// Events are delivered at least once: after an error from handle or a crash, the last few are delivered again.
func (c *Client) Follow(ctx context.Context, consumer string, handle func(ctx context.Context, event protocol.Lifecycle) error) error {
	return c.subscribe(ctx, jetstream.Subscription{
		Stream: c.namespace.EventStream(), Consumer: consumer, Parallel: 1, Ordered: true, AwaitStream: true,
		Handle: func(ctx context.Context, msg *nats.Msg, _ string) error {
			for line := range bytes.Lines(msg.Data) {
				var event protocol.Lifecycle
				if err := json.Unmarshal(line, &event); err != nil {
					c.logger.Error("a lifecycle event cannot be read, and was skipped", "subject", msg.Subject, "error", err)
					continue
				}
				if err := handle(ctx, event); err != nil {
					return fmt.Errorf("the %s event of %q: %w", event.Kind, event.ID, err)
				}
			}
			return nil
		},
	})
}

func (c *Client) subscribe(ctx context.Context, subscription jetstream.Subscription) error {
	if err := subjects.CheckName("consumer", subscription.Consumer); err != nil {
		return err
	}
	link, err := c.link()
	if err != nil {
		return err
	}
	return link.Subscribe(ctx, subscription)
}
