package jetstream

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Reader reads one durable consumer of an agent's stream.
//
// A frame is acknowledged as soon as Handle returns, while its records may still be in progress. That is safe
// because each record is sent again until it has its answer. As a result, no slow or stuck record holds up a
// consumer.
type Reader struct {
	Agent    string
	Consumer string
	// Ensure is called before each try to read, to make the consumer if it is missing.
	Ensure func(ctx context.Context) error
	// Handle gets the records of one frame, and must not block. The next frame overwrites the slice.
	Handle func(records []protocol.Record)
	// Status gets nil when reading starts, and the error when it stops.
	Status func(err error)
	// Unreadable is told of each record that was set aside. It may be nil.
	Unreadable func(err error)
}

// Read runs the reader until the context ends. It outlasts lost connections, changes
// of leader and the deletion of the consumer.
func (l *Link) Read(ctx context.Context, r Reader) {
	for tries := 0; ; tries++ {
		started := time.Now()
		err := l.readOnce(ctx, r)
		if ctx.Err() != nil {
			return
		}
		r.Status(err)
		if time.Since(started) > requestTimeout {
			tries = 0
		}
		if _, refused := errors.AsType[*protocol.Error](err); refused {
			// Someone must change a setting first, and the coordinators log each try.
			backoff.Wait(ctx, requestTimeout)
		}
		if !backoff.Wait(ctx, backoff.Delay(retryPause/4, 5*retryPause, tries)) {
			return
		}
	}
}

func (l *Link) readOnce(ctx context.Context, r Reader) error {
	if !l.conn.IsConnected() {
		return nats.ErrDisconnected
	}
	if err := r.Ensure(ctx); err != nil {
		return err
	}
	var consumer natsjs.Consumer
	var err error
	if isOwnConsumer(r.Consumer) {
		consumer, err = l.reachConsumer(ctx, r.Agent, r.Consumer)
	} else {
		consumer, err = l.js.Consumer(ctx, l.namespace.AgentStream(r.Agent), r.Consumer)
	}
	if err != nil {
		return fmt.Errorf("consumer %s of agent %s: %w", r.Consumer, r.Agent, err)
	}
	var records []protocol.Record
	return consume(
		ctx, consumer, framesPerPull, func() { r.Status(nil) }, func(msg natsjs.Msg) { records = l.handleFrame(r, msg, records) },
	)
}

// consume pulls until the context ends, or until the first error from which nats.go does not recover.
func consume(ctx context.Context, consumer natsjs.Consumer, batch int, started func(), handle natsjs.MessageHandler) error {
	// The server refuses a pull beyond its own max_request_batch, which each consumer inherits.
	if most := consumer.CachedInfo().Config.MaxRequestBatch; most > 0 {
		batch = min(batch, most)
	}
	failed := make(chan error, 1)
	consuming, err := consumer.Consume(handle,
		natsjs.PullMaxMessages(batch), natsjs.PullExpiry(5*time.Second), natsjs.PullHeartbeat(time.Second),
		natsjs.ConsumeErrHandler(func(_ natsjs.ConsumeContext, err error) {
			// nats.go pulls again by itself after a change of leader. After other errors it
			// may wait for ever on a consumer that is gone.
			if !errors.Is(err, natsjs.ErrConsumerLeadershipChanged) {
				select {
				case failed <- err:
				default:
				}
			}
		}))
	if err != nil {
		return err
	}
	closed := consuming.Closed()
	started()
	select {
	case err = <-failed:
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	consuming.Stop()
	select {
	case <-closed:
	case <-time.After(requestTimeout):
	}
	return err
}

// framesPerPull keeps what nats.go buffers below its limit of 64 MiB.
const framesPerPull = 60

// handleFrame parses a frame into the empty slice room, passes the records to the reader, and returns the emptied
// slice for the next frame.
func (l *Link) handleFrame(r Reader, msg natsjs.Msg, room []protocol.Record) []protocol.Record {
	redelivered := false
	if meta, err := msg.Metadata(); err == nil {
		redelivered = meta.NumDelivered > 1
	}
	records := appendFrame(room, msg.Headers().Get(versionHeader), msg.Data(), func(line []byte, err error) {
		l.setAside(r, msg.Subject(), line, err)
	})
	for i := range records {
		records[i].Redelivered = records[i].Redelivered || redelivered
	}
	r.Handle(records)
	// A lost acknowledgement means one more delivery.
	_ = msg.Ack()
	clear(records)
	return records[:0]
}

// setAside keeps a record that cannot be parsed where an operator can read it. The log
// gets only the cause, as the record may hold arguments.
func (l *Link) setAside(r Reader, subject string, line []byte, cause error) {
	const keptBytes = 16 << 10
	aside := l.namespace.Unreadable(r.Agent)
	cause = fmt.Errorf("a record on %s cannot be read, and was set aside on %s: %w", subject, aside, cause)
	l.logger.Error("unreadable record", "agent", r.Agent, "error", cause)
	header := nats.Header{"Syncpoint-Subject": {subject}, "Syncpoint-Error": {strconv.QuoteToASCII(cause.Error())}}
	// Waiting for the store would let bad records slow down good ones.
	_ = l.conn.PublishMsg(&nats.Msg{Subject: aside, Header: header, Data: line[:min(len(line), keptBytes)]})
	if r.Unreadable != nil {
		r.Unreadable(cause)
	}
}
