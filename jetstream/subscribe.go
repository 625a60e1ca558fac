package jetstream

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Subscription reads a stream through a durable consumer, and acknowledges each message once it is handled.
type Subscription struct {
	Stream, Consumer, Subject string
	Parallel                  int
	// Ordered holds each message back until the one before it is acknowledged.
	Ordered bool
	// AwaitStream waits for a stream that does not exist yet.
	AwaitStream bool
	// Handle gets each message with a name that is unique to the message, its stream and this consumer. After an
	// error or a panic the message is redelivered, with a growing delay.
	Handle func(ctx context.Context, msg *nats.Msg, name string) error
	// WasHandled is asked first about a message that may have come before under another name. It may be nil.
	WasHandled func(ctx context.Context, delivery Delivery) (bool, error)

	// take is set in place of Handle for the queue.
	take func(ctx context.Context, queued Queued) error
}

const subscriptionAckWait = 10 * time.Second

// Subscribe runs the subscription until the context ends. It fails only if the stream is missing,
// or the consumer cannot be made as asked.
func (l *Link) Subscribe(ctx context.Context, s Subscription) error {
	for logged := ""; ; {
		err := l.subscribeOnce(ctx, s)
		const badRequest = 400
		api, refused := errors.AsType[*natsjs.APIError](err)
		missing := errors.Is(err, natsjs.ErrStreamNotFound)
		switch {
		case ctx.Err() != nil:
			return nil
		case l.conn.IsClosed():
			return nats.ErrConnectionClosed
		case missing && !s.AwaitStream:
			return protocol.Errorf(protocol.CodeInvalid, "", "stream %.80q, consumer %q: %s; %s", s.Stream, s.Consumer, err, DomainAdvice())
		case errors.Is(err, natsjs.ErrInvalidStreamName), refused && api.Code == badRequest:
			return protocol.Errorf(protocol.CodeInvalid, "", "stream %.80q, consumer %q: %s", s.Stream, s.Consumer, err)
		case err.Error() != logged:
			logged = err.Error()
			if missing || IsAbsent(err) {
				err = fmt.Errorf("%w; %s", err, DomainAdvice())
			}
			l.logger.Warn("a stream cannot be read, and is tried again", "stream", s.Stream, "error", err)
		}
		backoff.Wait(ctx, 2*retryPause)
	}
}

func (l *Link) subscribeOnce(ctx context.Context, s Subscription) error {
	stream, err := l.js.Stream(ctx, s.Stream)
	if err != nil {
		return err
	}
	config := natsjs.ConsumerConfig{
		Durable: s.Consumer, FilterSubject: s.Subject, AckPolicy: natsjs.AckExplicitPolicy, AckWait: subscriptionAckWait,
		// Without a limit, messages that keep failing never hold up the rest.
		MaxDeliver: -1, MaxAckPending: -1,
	}
	if s.Ordered {
		config.MaxAckPending = 1
	}
	consumer, err := adoptConsumer(ctx, stream, config)
	if err != nil {
		return err
	}
	names := newNaming(stream.CachedInfo(), consumer.CachedInfo())
	var handling sync.WaitGroup
	defer handling.Wait()
	slots := make(chan struct{}, s.Parallel)
	return consume(ctx, consumer, s.Parallel, func() {}, func(msg natsjs.Msg) {
		select {
		case slots <- struct{}{}:
			handling.Go(func() {
				defer func() { <-slots }()
				l.handleMessage(ctx, s, msg, names)
			})
		case <-ctx.Done():
			_ = msg.Nak()
		}
	})
}

// adoptConsumer returns the consumer, and creates or updates it only if it is missing or differs. So a reader of a
// correct consumer needs no permission to create one.
func adoptConsumer(ctx context.Context, stream natsjs.Stream, wanted natsjs.ConsumerConfig) (natsjs.Consumer, error) {
	if consumer, err := stream.Consumer(ctx, wanted.Durable); err == nil {
		has := consumer.CachedInfo().Config
		if has.FilterSubject == wanted.FilterSubject && len(has.FilterSubjects) == 0 && has.AckPolicy == wanted.AckPolicy &&
			has.AckWait == wanted.AckWait && has.MaxDeliver == wanted.MaxDeliver && has.MaxAckPending == wanted.MaxAckPending {
			return consumer, nil
		}
	}
	return stream.CreateOrUpdateConsumer(ctx, wanted)
}

func (l *Link) handleMessage(ctx context.Context, s Subscription, msg natsjs.Msg, names naming) {
	meta, err := msg.Metadata()
	if err != nil {
		return
	}
	working, done := context.WithCancel(ctx)
	defer done()
	go func() {
		for backoff.Wait(working, subscriptionAckWait/3) {
			_ = msg.InProgress()
		}
	}()
	err = func() (err error) {
		defer func() {
			if value := recover(); value != nil {
				err = fmt.Errorf("panic: %v", value)
			}
		}()
		plain := &nats.Msg{Subject: msg.Subject(), Header: msg.Headers(), Data: msg.Data()}
		if s.take != nil {
			return s.take(ctx, Queued{Msg: plain, Sequence: meta.Sequence.Stream, Stored: meta.Timestamp, Delivery: meta.NumDelivered})
		}
		name, doubtful := names.of(meta)
		if doubtful != nil && s.WasHandled != nil {
			if handled, err := s.WasHandled(ctx, *doubtful); handled || err != nil {
				return err
			}
		}
		return s.Handle(ctx, plain, name)
	}()
	// A lost acknowledgement means one more delivery.
	switch {
	case err == nil:
		_ = msg.Ack()
	case ctx.Err() != nil:
		_ = msg.Nak()
	case s.take != nil:
		_ = msg.NakWithDelay(backoff.Delay(retryPause, 64*retryPause, int(min(meta.NumDelivered, math.MaxInt16))))
	default:
		l.logger.Error("a message was not handled, and will come again",
			"stream", s.Stream, "sequence", meta.Sequence.Stream, "deliveries", meta.NumDelivered, "error", err)
		_ = msg.NakWithDelay(backoff.Delay(retryPause, 512*retryPause, int(min(meta.NumDelivered, math.MaxInt16))))
	}
}
