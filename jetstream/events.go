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

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// EventLog appends one shard's lifecycle events. Each frame records how much of the journal it covers, so a new
// owner resumes exactly where the last one stopped.
type EventLog struct {
	link              *Link
	subject, identity string
	last              uint64
	// Covered is the journal's sequence up to which the events are published.
	Covered uint64
}

const coveredHeader = "Syncpoint-Covered"

// EnsureEvents makes the stream of lifecycle events if it is missing.
func (l *Link) EnsureEvents(ctx context.Context, retention time.Duration, storage Storage) error {
	_, err := l.ensureEventStream(ctx, retention, storage)
	return err
}

func (l *Link) ensureEventStream(ctx context.Context, retention time.Duration, storage Storage) (natsjs.Stream, error) {
	return l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.namespace.EventStream(), Subjects: []string{l.namespace.EventSubjects()},
		Description: "Syncpoint: transactions that finished, got stuck or were damaged", MaxAge: retention,
	}, storage)
}

// OpenEventLog makes the stream if it is missing, and reads where the shard's events stand.
func (l *Link) OpenEventLog(ctx context.Context, shard int, identity string, retention time.Duration, storage Storage) (*EventLog, error) {
	stream, err := l.ensureEventStream(ctx, retention, storage)
	if err != nil {
		return nil, err
	}
	if config := stream.CachedInfo().Config; config.MaxAge != retention {
		// The retention time has changed since the stream was made. JetStream refuses a
		// duplicate window that is longer than the age.
		config.MaxAge, config.Duplicates = retention, min(config.Duplicates, retention)
		if _, err := l.js.UpdateStream(ctx, config); err != nil {
			return nil, fmt.Errorf("set the age limit of stream %s: %w", config.Name, err)
		}
	}
	log := &EventLog{link: l, subject: l.namespace.Events(shard), identity: identity}
	msg, err := stream.GetLastMsgForSubject(ctx, log.subject)
	if errors.Is(err, natsjs.ErrMsgNotFound) {
		return log, nil
	}
	if err != nil {
		return nil, err
	}
	log.last = msg.Sequence
	if msg.Header.Get(identityHeader) == identity {
		log.Covered, _ = strconv.ParseUint(msg.Header.Get(coveredHeader), 10, 64)
	}
	return log, nil
}

// Append publishes a frame of events. After an error the log must be opened again.
func (log *EventLog) Append(ctx context.Context, frame []byte, covered uint64) error {
	header := frameHeader()
	header.Set(identityHeader, log.identity)
	header.Set(coveredHeader, strconv.FormatUint(covered, 10))
	header.Set(natsjs.ExpectedLastSubjSeqHeader, strconv.FormatUint(log.last, 10))
	sequence, err := log.link.publish(ctx, &nats.Msg{Subject: log.subject, Header: header, Data: frame})
	if err == nil {
		log.last, log.Covered = sequence, covered
	}
	return err
}

// ErrNoStream is the cause of the error for a subject that no stream captures.
var ErrNoStream = errors.New("a message on it would be lost")

// CheckSubject checks that a stream captures a user's subject and acknowledges messages on it, and returns the
// size of the largest message that the stream accepts. If there is no such stream, the error matches
// [protocol.ErrInvalid].
func (l *Link) CheckSubject(ctx context.Context, subject string) (maxBytes int, err error) {
	if err := l.namespace.CheckUserSubject(subject); err != nil {
		return 0, err
	}
	info, err := l.streamOf(ctx, subject)
	switch {
	case errors.Is(err, natsjs.ErrStreamNotFound):
		return 0, &protocol.Error{
			Code:    protocol.CodeInvalid,
			Message: fmt.Sprintf("no stream takes the subject %q: make one first", subject), Cause: ErrNoStream,
		}
	case err != nil:
		return 0, err
	case subjects.IsOwnStream(info.Config.Name):
		return 0, protocol.Errorf(protocol.CodeInvalid, "", "the subject %q belongs to another namespace of Syncpoint", subject)
	}
	maxBytes = maxFrameBytes
	if limit := int(info.Config.MaxMsgSize); limit > 0 {
		maxBytes = limit
	}
	return maxBytes, checkWritable(info.Config, fmt.Sprintf("the subject %q", subject))
}

// streamOf describes the stream that takes a subject.
func (l *Link) streamOf(ctx context.Context, subject string) (*natsjs.StreamInfo, error) {
	name, err := l.js.StreamNameBySubject(ctx, subject)
	if err != nil {
		return nil, err
	}
	stream, err := l.js.Stream(ctx, name)
	if err != nil {
		return nil, err
	}
	// A cluster takes the name of a stream without subjects, such as a mirror, for its subject.
	if len(stream.CachedInfo().Config.Subjects) == 0 {
		return nil, natsjs.ErrStreamNotFound
	}
	return stream.CachedInfo(), nil
}

// checkWritable refuses a user's stream that would never acknowledge a message for the target. A stream that is
// only full passes, because a publish can wait for space.
func checkWritable(c natsjs.StreamConfig, target string) error {
	var why string
	switch {
	case c.NoAck:
		why = "has no_ack, so nobody could tell that a message is stored: turn no_ack off"
	case c.Sealed:
		why = "is sealed, and takes no messages: use another"
	case c.AllowMsgCounter:
		why = "has allow_msg_counter, and takes only increments: use another"
	default:
		return nil
	}
	return protocol.Errorf(protocol.CodeInvalid, "", "stream %s, which has %s, %s", c.Name, target, why)
}

// SizeOf returns an upper bound on the bytes of a user's message, with its headers and Syncpoint's. The bound does
// not allow for a long tracestate.
func SizeOf(message protocol.Message) int {
	const ownHeaders = 160
	size := ownHeaders + len(message.Data) + len(message.Bytes)
	for name, value := range message.Header {
		size += len(name) + len(value) + len(": \r\n")
	}
	return size
}

// Publish publishes a user's message, and waits until its stream has stored it.
func (l *Link) Publish(ctx context.Context, message protocol.Message, id string, trace protocol.Trace) error {
	msg := &nats.Msg{Subject: message.Subject, Header: withTrace(nats.Header{natsjs.MsgIDHeader: {id}}, trace), Data: message.Bytes}
	if message.Data != nil {
		msg.Data = message.Data
	}
	for name, value := range message.Header {
		msg.Header.Set(name, value)
	}
	if _, err := l.publish(ctx, msg); err != nil {
		return fmt.Errorf("publish on %s: %w", message.Subject, err)
	}
	return nil
}

func withTrace(header nats.Header, trace protocol.Trace) nats.Header {
	for name, value := range map[string]string{"traceparent": trace.Traceparent, "tracestate": trace.Tracestate} {
		if value != "" {
			header.Set(name, value)
		}
	}
	return header
}

// TraceOf returns a message's trace context. It ignores the case of header names, because NATS preserves case and
// instrumentation libraries disagree on it.
func TraceOf(msg *nats.Msg) (trace protocol.Trace) {
	for name := range msg.Header {
		if strings.EqualFold(name, "traceparent") {
			trace.Traceparent = msg.Header.Get(name)
		} else if strings.EqualFold(name, "tracestate") {
			trace.Tracestate = msg.Header.Get(name)
		}
	}
	return trace
}
