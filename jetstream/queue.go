package jetstream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Queued is a message of the queue, which holds transactions until a coordinator has started them.
type Queued struct {
	*nats.Msg
	Sequence uint64
	Stored   time.Time
	// Delivery counts how often the message has been delivered to any reader, starting at one.
	Delivery uint64
}

// EnsureQueue makes the queue's stream if it is missing.
func (l *Link) EnsureQueue(ctx context.Context, storage Storage) error {
	_, err := l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.namespace.QueueStream(), Subjects: []string{l.namespace.Submit()},
		Description: "Syncpoint: transactions that have yet to start", Retention: natsjs.WorkQueuePolicy, Discard: natsjs.DiscardNew,
	}, storage)
	return err
}

// ReadQueue calls take for the queue's messages, up to parallel at once, until the context ends or the stream is
// missing. A message leaves the queue when take returns nil, and is otherwise redelivered later.
func (l *Link) ReadQueue(ctx context.Context, parallel int, take func(ctx context.Context, queued Queued) error) error {
	return l.Subscribe(ctx, Subscription{Stream: l.namespace.QueueStream(), Consumer: "coordinators", Parallel: parallel, take: take})
}

// QueueStatus says what waits in the queue.
func (l *Link) QueueStatus(ctx context.Context) (protocol.QueueStatus, error) {
	stream, err := l.js.Stream(ctx, l.namespace.QueueStream())
	if IsGone(err) {
		return protocol.QueueStatus{}, nil
	}
	if err != nil {
		return protocol.QueueStatus{}, err
	}
	state := stream.CachedInfo().State
	return protocol.QueueStatus{Waiting: state.Msgs, First: state.FirstSeq, Last: state.LastSeq}, nil
}

// Enqueue stores the transaction with this id in the queue, and tries until the context ends. Its errors are
// those of package protocol.
func (l *Link) Enqueue(ctx context.Context, id string, data []byte, trace protocol.Trace) error {
	failure := &protocol.Error{Code: protocol.CodeUnavailable, ID: id, Message: "it was not queued"}
	for tries := 0; ; tries++ {
		before := l.conn.LastError()
		_, err := l.publish(ctx, &nats.Msg{Subject: l.namespace.Submit(), Header: withTrace(nats.Header{}, trace), Data: data})
		failure.Cause = err
		switch code, last := errorCode(err), l.conn.LastError(); {
		case err == nil:
			return nil
		case errors.Is(err, nats.ErrMaxPayload), code == codeMessageTooLarge:
			return &protocol.Error{Code: protocol.CodeInvalid, ID: id, Message: "it is too large for the queue", Cause: err}
		case code == codeStreamFull, code == codeServerFull, code == codeAccountFull:
			if failure.Code == protocol.CodeUnavailable {
				failure.Code = protocol.CodeBusy
				failure.Message = "busy: the queue is full: start a coordinator, or raise the max_bytes of stream " +
					l.namespace.QueueStream()
			}
			return failure
		case l.isSubmitDenied(last, before):
			failure.Cause = last
			return failure
		case errors.Is(err, natsjs.ErrNoStreamResponse):
			if failure.Cause = l.beginQueue(ctx); errors.Is(failure.Cause, ErrIncompatible) {
				return failure
			}
		case errors.Is(err, nats.ErrConnectionClosed) || l.conn.IsClosed():
			return failure
		case !errors.Is(err, nats.ErrDisconnected):
			failure.Code, failure.Message = protocol.CodeUnknown, "it may or may not be queued: enqueue it again under the same id"
		}
		if !backoff.Wait(ctx, backoff.Delay(retryPause/8, 5*retryPause, tries)) {
			return failure
		}
	}
}

// isSubmitDenied reports whether the connection's last error is new, and denies a publish on the queue's subject.
func (l *Link) isSubmitDenied(last, before error) bool {
	return errors.Is(last, nats.ErrPermissionViolation) && !errors.Is(last, before) &&
		strings.Contains(last.Error(), strconv.Quote(l.namespace.Submit()))
}

// beginQueue makes the queue for a client that comes before the first coordinator.
func (l *Link) beginQueue(ctx context.Context) error {
	if _, err := l.js.Stream(ctx, l.namespace.RegistryStream()); IsGone(err) {
		if l.domain == "" && l.conn.ConnectedDomain() != "" {
			// The link to the JetStream that has the namespace may be down.
			return fmt.Errorf("%w: this JetStream does not have namespace %q: %s", ErrIncompatible, l.namespace, DomainAdvice())
		}
		l.logger.Warn("no coordinator has ever run in this namespace, so what is queued waits for the first", "namespace", l.namespace)
	}
	return l.EnsureQueue(ctx, Storage{})
}
