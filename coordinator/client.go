package coordinator

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// ClientConfig has the settings of a [Client]. The zero value is ready to use.
type ClientConfig struct {
	// Namespace is the deployment to use. Empty means subjects.Default.
	Namespace subjects.Namespace
	// TracerProvider is the global one if nil.
	TracerProvider trace.TracerProvider
	// Logger receives the failures of Trigger and Follow. Nil means slog.Default().
	Logger *slog.Logger
	// JetStreamDomain names the JetStream domain that holds the streams, for a connection to a leaf node. Empty
	// means the JetStream of the connection's own server. Only Trigger, Follow and Enqueue need it.
	JetStreamDomain string
}

// Client starts transactions and looks them up. It is safe for concurrent use.
//
// A call waits, across lost connections and restarts of the coordinator, until it has its answer or its context
// ends. If the context ends first, the error is [protocol.ErrUnavailable] if no coordinator can have received the
// request, and [protocol.ErrUnknown] if one may have. A call that was only waiting for resync returns the
// decision, with ResyncInProgress set.
type Client struct {
	conn      *nats.Conn
	namespace subjects.Namespace
	link      func() (*jetstream.Link, error)
	caller    *rpc.Caller
	tracer    trace.Tracer
	logger    *slog.Logger
}

// NewClient makes a Client, whether or not a coordinator is running yet. The connection
// should reconnect for ever: see nats.MaxReconnects.
func NewClient(conn *nats.Conn, config ClientConfig) (*Client, error) {
	namespace := config.Namespace.OrDefault()
	caller, err := rpc.New(conn, namespace)
	if err != nil {
		return nil, err
	}
	logger := cmp.Or(config.Logger, slog.Default())
	return &Client{
		conn: conn, namespace: namespace, caller: caller, tracer: tracing.Tracer(config.TracerProvider), logger: logger,
		link: sync.OnceValues(func() (*jetstream.Link, error) {
			return jetstream.NewInDomain(conn, namespace, config.JetStreamDomain, logger)
		}),
	}, nil
}

// Close ends the calls that are waiting. It leaves the NATS connection open.
func (c *Client) Close() { c.caller.Close() }

// Commit runs the branches as one two-phase transaction, with the default options. It is
// short for [Client.Submit].
func (c *Client) Commit(ctx context.Context, id string, branches ...protocol.Branch) (protocol.Result, error) {
	return c.Submit(ctx, protocol.Transaction{ID: id, Branches: branches})
}

// Submit runs a transaction and waits for its outcome. The error is nil only if the work was done; the result has
// the id in every case. For an id that has run before, Submit returns the first result.
func (c *Client) Submit(ctx context.Context, tx protocol.Transaction) (protocol.Result, error) {
	return c.submit(ctx, &protocol.Request{Transaction: &tx}, nil)
}

// SubmitWith is [Client.Submit] with a last agent in this process, such as a database transaction that the caller
// has open. The last agent commits if and only if the branches do, and has ended when the call returns. If the id
// has run before, the last agent is rolled back.
func (c *Client) SubmitWith(ctx context.Context, tx protocol.Transaction, last resource.LastAgent) (protocol.Result, error) {
	return c.submit(ctx, &protocol.Request{Transaction: &tx}, last)
}

// Start returns as soon as the transaction is in the journal. From then on the transaction runs to its end,
// whatever fails. Use [Client.Await] for its outcome.
//
// A nil error says only that the transaction was accepted.
func (c *Client) Start(ctx context.Context, tx protocol.Transaction) (id string, err error) {
	result, err := c.submit(ctx, &protocol.Request{Transaction: &tx, Detach: true}, nil)
	if result.Attempt != "" {
		return result.ID, nil
	}
	return result.ID, err
}

func (c *Client) submit(ctx context.Context, request *protocol.Request, last resource.LastAgent) (protocol.Result, error) {
	tx := request.Transaction
	named := tx.ID != ""
	if !named {
		tx.ID = newID()
	}
	var shard int
	err := tx.Validate()
	if err == nil {
		shard, err = c.shardOf(ctx, tx.ID)
	}
	if err != nil {
		discard(ctx, last)
		return protocol.Result{ID: tx.ID}, err
	}
	request.Verb = protocol.VerbSubmit
	span := c.startSpan(ctx, request)
	result, err := c.conclude(ctx, ending{shard: shard, id: tx.ID, request: request, last: last, options: tx.Options, mayHaveRun: named})
	result, err = rollBackIfJobEnded(result, err)
	telemetry.EndTransaction(span, result.Outcome)
	return result, err
}

func (c *Client) shardOf(ctx context.Context, name string) (int, error) {
	shards, err := c.caller.Shards(ctx)
	if err != nil {
		return 0, err
	}
	return subjects.Shard(name, shards), nil
}

func newID() string { return uuid.Must(uuid.NewV7()).String() }

// startSpan starts the transaction's own span in the client, where it outlives a crash of the coordinator. If this
// process does not trace, the coordinator starts the span instead.
func (c *Client) startSpan(ctx context.Context, request *protocol.Request) trace.Span {
	caller := trace.SpanContextFromContext(ctx)
	ctx, span := c.tracer.Start(ctx, tracing.SpanName(request.Transaction), trace.WithSpanKind(trace.SpanKindClient))
	own := span.SpanContext()
	request.Traced = own.IsValid() && own.SpanID() != caller.SpanID()
	if span.IsRecording() {
		span.SetAttributes(tracing.AttrID.String(request.Transaction.ID))
	}
	if own.IsSampled() || caller.IsValid() {
		request.Trace = tracing.Inject(ctx)
	}
	return span
}

// outcomeOf returns the response's result, with an error that is nil only if the work was done.
func outcomeOf(id string, response *protocol.Response, err error) (protocol.Result, error) {
	result, err := resultOf(id, response, err)
	if err != nil {
		return result, err
	}
	return result, result.Err()
}

func resultOf(id string, response *protocol.Response, err error) (protocol.Result, error) {
	if err == nil && response.Result == nil {
		err = protocol.Errorf(protocol.CodeUnknown, id, "the coordinator's response has no result")
	}
	switch {
	case errors.Is(err, protocol.ErrUnknown):
		return protocol.Result{ID: id, Outcome: protocol.Unknown}, err
	case err != nil:
		return protocol.Result{ID: id}, err
	}
	return *response.Result, nil
}
