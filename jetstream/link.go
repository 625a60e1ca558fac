// Package jetstream is Syncpoint's use of NATS JetStream: frames with group commit,
// durable consumers, the fenced journal and the registry. It is the only package that
// imports nats.go's JetStream API.
//
// It serves packages coordinator and agent. Programs do not need it.
package jetstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// Link is one namespace on one NATS connection.
type Link struct {
	// Servers reads what the NATS servers store for all accounts, which a client connection cannot see. A caller
	// that has another source for that sets Servers before it uses the Link.
	Servers func(context.Context) []Usage

	conn      *nats.Conn
	js        natsjs.JetStream
	namespace subjects.Namespace
	domain    string
	logger    *slog.Logger

	// shards is the namespace's number of shards, once EnsureLayout has read it.
	shards atomic.Int64
	// limited says of each agent's stream, by name, whether it has a limit to watch.
	limited sync.Map
	// refusal is the latest write for which there was no room.
	refusal atomic.Pointer[refusal]
	// unsurePuts holds, for each KV key whose last put has an unknown result, the revision that the key had before
	// that put.
	unsurePuts sync.Map
}

// Storage says how streams are made.
type Storage struct {
	Replicas int
	// MaxBytes is what each server may store, or zero if that is not known.
	MaxBytes int64
}

const (
	// requestTimeout bounds one request to JetStream. The result of a request that times out is unknown.
	requestTimeout = 2 * time.Second
	// adminTimeout bounds the making of a stream or consumer, which may hold an election.
	adminTimeout = 10 * time.Second
	retryPause   = 100 * time.Millisecond

	// maxFrameBytes leaves room for headers below NATS's default payload limit.
	maxFrameBytes = 1<<20 - 8<<10

	versionHeader = "Syncpoint-Version"
)

// New makes a Link. It does no I/O.
func New(conn *nats.Conn, namespace subjects.Namespace, logger *slog.Logger) (*Link, error) {
	return NewInDomain(conn, namespace, "", logger)
}

// NewInDomain is like New, for the JetStream of a domain. An empty domain means the JetStream of the connection's
// own server.
func NewInDomain(conn *nats.Conn, namespace subjects.Namespace, domain string, logger *slog.Logger) (*Link, error) {
	if conn == nil {
		return nil, errors.New("the NATS connection is nil")
	}
	if err := cmp.Or(subjects.CheckName("namespace", string(namespace)), CheckDomain(domain)); err != nil {
		return nil, err
	}
	js, err := natsjs.New(conn, natsjs.WithDefaultTimeout(requestTimeout))
	if domain != "" {
		js, err = natsjs.NewWithDomain(conn, domain, natsjs.WithDefaultTimeout(requestTimeout))
	}
	if err != nil {
		return nil, fmt.Errorf("use JetStream: %w", err)
	}
	return &Link{
		conn: conn, js: js, namespace: namespace, domain: domain, logger: logger, Servers: func(context.Context) []Usage { return nil },
	}, nil
}

// Conn returns the connection, for core NATS.
func (l *Link) Conn() *nats.Conn { return l.conn }

// Namespace returns the namespace.
func (l *Link) Namespace() subjects.Namespace { return l.namespace }

// publish publishes a message, and waits for the stream's acknowledgement. It fails at once while disconnected,
// because nats.go would pile up copies to send after the reconnect.
func (l *Link) publish(ctx context.Context, msg *nats.Msg) (sequence uint64, err error) {
	return l.publishWithin(ctx, msg, requestTimeout)
}

func (l *Link) publishWithin(ctx context.Context, msg *nats.Msg, wait time.Duration) (sequence uint64, err error) {
	if !l.conn.IsConnected() {
		return 0, nats.ErrDisconnected
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	ack, err := l.js.PublishMsg(ctx, msg, natsjs.WithRetryAttempts(0))
	if err != nil {
		l.noteRefusal(msg.Subject, err)
		return 0, err
	}
	return ack.Sequence, nil
}

func errorCode(err error) natsjs.ErrorCode {
	if api, ok := errors.AsType[*natsjs.APIError](err); ok {
		return api.ErrorCode
	}
	return 0
}

// isConflict reports whether an append was refused for the sequence that it expected.
// A replicated stream has a code of its own for that.
func isConflict(err error) bool {
	const wrongLastSequence, wrongLastSequenceReplicated = 10071, 10164
	return errorCode(err) == wrongLastSequence || errorCode(err) == wrongLastSequenceReplicated
}
