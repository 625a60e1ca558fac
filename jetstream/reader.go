package jetstream

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/internal/codec"
	"github.com/syncpoint-go/syncpoint/internal/nesting"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Reader reads one durable consumer of an agent's stream.
//
// A frame is acknowledged as soon as Handle returns, while its records may still be at
// work. That is safe because each of them is sure to be sent again until it has its
// answer, and it means that no slow or stuck record holds up a consumer.
type Reader struct {
	Agent    string
	Consumer string
	// Ensure is called before each try to read, to make the consumer if it is missing.
	Ensure func(ctx context.Context) error
	// Handle gets the records of one frame, and must not block.
	Handle func(records []protocol.Record)
	// Status gets nil when reading starts, and the error when it stops.
	Status func(err error)
	// Unreadable is told of each record that was set aside. It may be nil.
	Unreadable func(err error)
}

// Read runs the reader until the context ends. It outlasts lost connections, changes
// of leader and the deletion of the consumer.
func (l *Link) Read(ctx context.Context, r Reader) {
	for wait := retryPause / 4; ; wait = min(2*wait, 5*retryPause) {
		started := time.Now()
		err := l.readOnce(ctx, r)
		if ctx.Err() != nil {
			return
		}
		r.Status(err)
		if time.Since(started) > patience {
			wait = retryPause / 4
		}
		if !pause(ctx, wait) {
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
	consumer, err := l.js.Consumer(ctx, l.namespace.AgentStream(r.Agent), r.Consumer)
	if err != nil {
		return fmt.Errorf("consumer %s of agent %s: %w", r.Consumer, r.Agent, err)
	}
	return consume(ctx, consumer, framesPerPull, func() { r.Status(nil) }, func(msg natsjs.Msg) { l.handleFrame(r, msg) })
}

// consume pulls until the context ends, or until the first error that nats.go does not mend.
func consume(ctx context.Context, consumer natsjs.Consumer, batch int, started func(), handle natsjs.MessageHandler) error {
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
	case <-time.After(patience):
	}
	return err
}

// framesPerPull keeps what nats.go buffers below its limit of 64 MiB.
const framesPerPull = 60

func (l *Link) handleFrame(r Reader, msg natsjs.Msg) {
	redelivered := false
	if meta, err := msg.Metadata(); err == nil {
		redelivered = meta.NumDelivered > 1
	}
	records := ParseFrame(msg.Headers().Get(versionHeader), msg.Data(), func(line []byte, err error) {
		l.setAside(r, msg.Subject(), line, err)
	})
	for i := range records {
		records[i].Redelivered = records[i].Redelivered || redelivered
	}
	r.Handle(records)
	// A lost acknowledgement means one more delivery.
	_ = msg.Ack()
}

// ParseFrame gives the records of a frame, and passes what it cannot read to reject.
func ParseFrame(version string, frame []byte, reject func(line []byte, err error)) []protocol.Record {
	if version != strconv.Itoa(protocol.Version) {
		reject(frame, fmt.Errorf("the frame's %s header is %.20q, and this release reads %d", versionHeader, version, protocol.Version))
		return nil
	}
	const shortestRecord = 64
	records := make([]protocol.Record, 0, min(bytes.Count(frame, []byte{'\n'}), len(frame)/shortestRecord)+1)
	rejected := 0
	for line := range bytes.Lines(frame) {
		if line = bytes.TrimSpace(line); len(line) == 0 {
			continue
		}
		records = append(records, protocol.Record{})
		record := &records[len(records)-1]
		err := codec.Decode(line, record)
		if err == nil {
			err = checkRecord(record)
		}
		if err != nil {
			records = records[:len(records)-1]
			if rejected++; rejected <= maxRejectsPerFrame {
				reject(line, err)
			}
		}
	}
	return records
}

const maxRejectsPerFrame = 16

// checkRecord checks what goes into subjects, and into the names of prepared transactions.
func checkRecord(r *protocol.Record) error {
	const journalLength, attemptLength, maxBranchLength = 16, 36, 12
	switch {
	case !r.Kind.Known():
		return fmt.Errorf("unknown kind %.40q", r.Kind)
	case len(r.Journal) != journalLength || !onlyFrom(r.Journal, "0123456789abcdef"):
		return errors.New("journal is not 16 hexadecimal digits")
	case r.Shard < 0 || r.Shard >= subjects.MaxShards:
		return fmt.Errorf("shard %d is out of range", r.Shard)
	case len(r.Attempt) != attemptLength || uuid.Validate(r.Attempt) != nil || strings.ToLower(r.Attempt) != r.Attempt:
		return errors.New("attempt is not a UUID in lower case")
	case len(r.Branch) > maxBranchLength || !onlyFrom(r.Branch, "0123456789abcdefghijklmnopqrstuvwxyz.") ||
		(r.Branch == "") != (r.Kind == protocol.KindWatermark):
		return errors.New("branch is not a branch's name")
	case r.Outcome != "" && r.Outcome != protocol.Committed && r.Outcome != protocol.RolledBack:
		return fmt.Errorf("outcome is %.40q", r.Outcome)
	case slices.ContainsFunc(r.Results, func(result json.RawMessage) bool { return nesting.Depth(result) > protocol.MaxNesting }):
		return fmt.Errorf("a result nests deeper than %d levels", protocol.MaxNesting)
	case r.Replica != "":
		return subjects.CheckName("replica", r.Replica)
	}
	return nil
}

func onlyFrom(text, allowed string) bool { return strings.Trim(text, allowed) == "" }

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
