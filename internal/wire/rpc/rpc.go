// Package rpc sends requests to the owners of shards over core NATS, and repeats each
// until it is answered. Nothing durable is needed for that: every verb is safe to
// repeat, and the owner answers only from its journal.
package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/feature"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Caller sends requests. It is safe for concurrent use.
type Caller struct {
	conn      *nats.Conn
	namespace subjects.Namespace
	inbox     string
	closed    chan struct{}
	closeOnce sync.Once
	shards    atomic.Int64
	refs      atomic.Uint64
	// ahead is how far the coordinators' clock is ahead of this one, in milliseconds.
	ahead atomic.Int64
	// unsure says that no reply has shown yet whether coordinators answer on the inbox.
	unsure atomic.Bool

	mu      sync.Mutex
	replies *nats.Subscription
	// standIn goes before the inbox, if they do not.
	standIn string
	tokens  uint64
	pending map[uint64]chan *nats.Msg
	// inquiries has the latest question for each shard's alarm.
	inquiries map[int]*inquiry
}

const (
	firstRepeat = 500 * time.Millisecond
	lastRepeat  = 2 * time.Second
	// absentRepeat follows the server's word that nobody listens.
	absentRepeat = 50 * time.Millisecond
)

// ErrClosed is the cause of a call that Close ended.
var ErrClosed = errors.New("the client is closed")

// New makes a Caller, which must be closed.
func New(conn *nats.Conn, namespace subjects.Namespace) (*Caller, error) {
	if conn == nil {
		return nil, errors.New("the NATS connection is nil")
	}
	if err := subjects.CheckName("namespace", string(namespace)); err != nil {
		return nil, err
	}
	c := &Caller{
		conn: conn, namespace: namespace, inbox: conn.NewInbox() + ".",
		closed: make(chan struct{}), pending: map[uint64]chan *nats.Msg{}, inquiries: map[int]*inquiry{},
	}
	c.unsure.Store(mayNeedStandIn(conn))
	var err error
	if c.replies, err = conn.Subscribe(c.inbox+"*", c.dispatch); err != nil {
		return nil, fmt.Errorf("subscribe to replies: %w", err)
	}
	return c, nil
}

// Close ends the calls that wait.
func (c *Caller) Close() {
	c.closeOnce.Do(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.closed)
		_ = c.replies.Unsubscribe()
	})
}

// Closed is closed by Close.
func (c *Caller) Closed() <-chan struct{} { return c.closed }

// Ref gives a text that no other request has.
func (c *Caller) Ref() string {
	const random = 12
	return c.inbox[len(c.inbox)-1-random:] + strconv.FormatUint(c.refs.Add(1), 36)
}

func (c *Caller) dispatch(msg *nats.Msg) {
	token, err := strconv.ParseUint(msg.Subject[strings.LastIndexByte(msg.Subject, '.')+1:], 36, 64)
	if err != nil {
		return
	}
	c.mu.Lock()
	waiting := c.pending[token]
	c.mu.Unlock()
	select {
	case waiting <- msg:
	default:
	}
}

// Shards gives the namespace's number of shards, which never changes.
func (c *Caller) Shards(ctx context.Context) (int, error) {
	if shards := c.shards.Load(); shards > 0 {
		return int(shards), nil
	}
	response, err := c.Call(ctx, 0, &protocol.Request{Verb: protocol.VerbInfo})
	if failed, ok := errors.AsType[*protocol.Error](err); ok && failed.Code == protocol.CodeUnknown {
		return 0, c.unavailable("", failed.Cause)
	}
	if err != nil {
		return 0, err
	}
	if response.Info == nil || response.Info.Shards < 1 {
		return 0, errors.New("the coordinator did not say how many shards there are")
	}
	c.setClock(response)
	c.shards.Store(int64(response.Info.Shards))
	return response.Info.Shards, nil
}

// NowMillis gives the time by the coordinators' clock, or slightly less.
func (c *Caller) NowMillis() int64 { return time.Now().UnixMilli() + c.ahead.Load() }

func (c *Caller) setClock(response *protocol.Response) {
	if response.NowMillis != 0 {
		c.ahead.Store(response.NowMillis - time.Now().UnixMilli())
	}
}

// CallFor is Call to the shard of an id or a job's name.
func (c *Caller) CallFor(ctx context.Context, name string, request *protocol.Request) (*protocol.Response, error) {
	shards, err := c.Shards(ctx)
	if err != nil {
		return nil, err
	}
	return c.Call(ctx, subjects.Shard(name, shards), request)
}

// Call sends the request until it is answered. When the context ends first, the error
// is ErrUnavailable if no coordinator can have got the request, and otherwise ErrUnknown. But if
// a decision has come meanwhile, that is the response.
func (c *Caller) Call(ctx context.Context, shard int, request *protocol.Request) (*protocol.Response, error) {
	request.Version = protocol.Version
	request.Interim = slices.Contains(endings, request.Verb)
	if c.unsure.Load() {
		if err := c.findInbox(ctx); err != nil {
			return nil, c.unavailable(idOf(request), err)
		}
	}
	subject := c.namespace.Request(shard)
	if request.Verb.Operator() {
		subject = c.namespace.Operate(shard)
	}
	call := call{Caller: c, replies: make(chan *nats.Msg, 4), timer: time.NewTimer(firstRepeat)}
	defer call.end()
	if deadline, ok := ctx.Deadline(); ok && slices.Contains(endings, request.Verb) {
		defer c.askForAlarmBefore(deadline, shard).Stop()
	}
	for tries := 0; ; tries++ {
		data, err := call.encode(request)
		if err != nil {
			return nil, &protocol.Error{Code: protocol.CodeInvalid, ID: idOf(request), Message: "the request cannot be encoded", Cause: err}
		}
		var response *protocol.Response
		if err = context.Cause(ctx); err == nil {
			response, err = call.try(ctx, subject, data, backoff.Delay(firstRepeat, lastRepeat, tries))
		}
		switch {
		case err != nil && call.decision != nil:
			return call.decision, nil
		case response != nil && response.Error != nil && response.NowMillis != 0 && call.decision != nil:
			return call.decision, nil
		case response != nil && response.Error != nil && response.NowMillis != 0 && call.redate(request, response):
		case errors.Is(err, nats.ErrMaxPayload):
			return nil, &protocol.Error{Code: protocol.CodeInvalid, ID: idOf(request), Message: "the request is too large", Cause: err}
		case err != nil && call.delivered == 0:
			return nil, c.unavailable(idOf(request), err)
		case err != nil:
			return nil, c.unknown(idOf(request), shard, err)
		case response != nil && response.Error != nil:
			return nil, response.Error
		case response != nil:
			return response, nil
		}
	}
}

func (c *Caller) unavailable(id string, cause error) error {
	if errors.Is(cause, nats.ErrPermissionViolation) {
		return &protocol.Error{Code: protocol.CodeUnavailable, ID: id, Message: "NATS denies this login the request, so use one whose role has it", Cause: cause}
	}
	message := fmt.Sprintf("no coordinator of namespace %q answered: is `coord serve` running on this NATS?", c.namespace)
	if !c.conn.IsConnected() {
		message = "not connected to NATS"
	}
	if last := c.conn.LastError(); last != nil {
		message += " (NATS: " + last.Error() + ")"
	}
	return &protocol.Error{Code: protocol.CodeUnavailable, ID: id, Message: message + " Stopped waiting", Cause: cause}
}

func idOf(request *protocol.Request) string {
	if request.ID == "" && request.Transaction != nil {
		return request.Transaction.ID
	}
	return request.ID
}

// call is one request with its repeats. Only the latest copy's reply counts: a refusal
// of an earlier one says nothing of what the later one has started.
type call struct {
	*Caller
	replies chan *nats.Msg
	timer   *time.Timer
	token   uint64
	// delivered counts the copies that a coordinator may have got.
	delivered int
	// data is the request, and dated when its SinceMillis was set.
	data  []byte
	dated time.Time
	// decision is the latest interim response.
	decision *protocol.Response
}

// endings are the verbs whose response may wait for resync.
var endings = []protocol.Verb{protocol.VerbSubmit, protocol.VerbAwait, protocol.VerbCommit, protocol.VerbRollback, protocol.VerbReport}

// encode dates work by its first copy that may have arrived. A result is forgotten after the
// retention time, and a copy that comes later must not run the work again.
func (c *call) encode(request *protocol.Request) (data []byte, err error) {
	if c.delivered == 0 && (request.Verb == protocol.VerbSubmit || request.Verb == protocol.VerbCommit) {
		c.data, c.dated, request.SinceMillis = nil, time.Now(), c.NowMillis()
	}
	if c.data == nil {
		c.data, err = codec.Encode(feature.Guard(request))
	}
	return c.data, err
}

// redate follows a refusal of the request's date, and reports whether to send it again: no other copy
// can have arrived, or the date was wrong as one of the clocks has changed.
func (c *call) redate(request *protocol.Request, refusal *protocol.Response) bool {
	if c.dated.IsZero() {
		return false
	}
	c.setClock(refusal)
	c.delivered--
	// One of these two stands still while the machine sleeps, and the other can be set.
	age := max(time.Since(c.dated), time.Since(c.dated.Round(0)))
	since := c.NowMillis() - age.Milliseconds()
	if c.delivered > 0 && since < request.SinceMillis+firstRepeat.Milliseconds() {
		return false
	}
	c.data, request.SinceMillis = nil, since
	return true
}

func (c *call) renew() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, c.token)
	c.tokens++
	c.token = c.tokens
	c.pending[c.token] = c.replies
	return c.standIn + c.inbox + strconv.FormatUint(c.token, 36)
}

func (c *call) end() {
	c.timer.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, c.token)
}

// try sends one copy. It gives neither a response nor an error when it is time for the next.
func (c *call) try(ctx context.Context, subject string, data []byte, wait time.Duration) (*protocol.Response, error) {
	reply, before := c.renew(), c.conn.LastError()
	switch {
	case c.conn.IsClosed():
		return nil, nats.ErrConnectionClosed
	case !c.conn.IsConnected():
		wait = absentRepeat
	default:
		if err := c.conn.PublishRequest(subject, reply, data); errors.Is(err, nats.ErrMaxPayload) {
			return nil, err
		}
		c.delivered++
	}
	c.timer.Reset(wait)
	for {
		select {
		case msg := <-c.replies:
			if response, err := c.read(msg, reply); response != nil || err != nil {
				return response, err
			}
		case <-c.timer.C:
			return nil, c.denial(subject, before)
		case <-ctx.Done():
			return nil, cmp.Or(c.denial(subject, before), context.Cause(ctx))
		case <-c.closed:
			return nil, ErrClosed
		}
	}
}

// denial gives the server's word that the latest copy, or any reply, is not permitted. Before is
// the connection's error from before that copy, which may be about permissions since granted.
func (c *call) denial(subject string, before error) error {
	err := c.conn.LastError()
	switch {
	case !errors.Is(err, nats.ErrPermissionViolation):
		return nil
	case strings.Contains(err.Error(), "Subscription to "+strconv.Quote(c.inbox+"*")):
		return fmt.Errorf("%w: give the connection an inbox prefix that it may subscribe to", err)
	case !errors.Is(err, before) && strings.Contains(err.Error(), "Publish to "+strconv.Quote(subject)):
		c.delivered = max(0, c.delivered-1)
		return err
	}
	return nil
}

func (c *call) read(msg *nats.Msg, latest string) (*protocol.Response, error) {
	var response *protocol.Response
	switch {
	case msg.Subject != latest:
	case len(msg.Data) == 0:
		// The server's "no responders".
		c.delivered--
		c.timer.Reset(absentRepeat)
	default:
		response = &protocol.Response{}
		if err := codec.Decode(msg.Data, response); err != nil {
			return nil, fmt.Errorf("read the coordinator's response: %w", err)
		}
		if response.Interim {
			c.decision, response = response, nil
		}
	}
	return response, nil
}
