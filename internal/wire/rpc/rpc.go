// Package rpc sends requests to the owners of shards over core NATS, and repeats each request until it is answered.
// Requests need no durable storage: every verb is safe to repeat, and the owner answers only from its journal.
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
	// ahead is how far the coordinators' clock is ahead of the local clock, in milliseconds.
	ahead atomic.Int64
	// inboxUntested says that no reply has shown yet whether coordinators answer on the connection's own inbox.
	inboxUntested atomic.Bool

	mu      sync.Mutex
	replies *nats.Subscription
	// fallback is put in front of the inbox. It is empty unless the Caller uses the fallback inbox.
	fallback string
	tokens   uint64
	pending  map[uint64]chan *nats.Msg
	// alarmQueries has the latest query for each shard's alarm.
	alarmQueries map[int]*alarmQuery
}

const (
	// firstRepeat and lastRepeat are the shortest and the longest wait for the answer to one copy of a request.
	firstRepeat = 500 * time.Millisecond
	lastRepeat  = 2 * time.Second
	// absentRepeat is the wait before the next copy when the server reports no responders, or the connection is down.
	absentRepeat = 50 * time.Millisecond
)

// ErrClosed is the cause of a call that Close ended.
var ErrClosed = errors.New("the client is closed")

// New returns a Caller, which must be closed.
func New(conn *nats.Conn, namespace subjects.Namespace) (*Caller, error) {
	if conn == nil {
		return nil, errors.New("the NATS connection is nil")
	}
	if err := subjects.CheckName("namespace", string(namespace)); err != nil {
		return nil, err
	}
	c := &Caller{
		conn: conn, namespace: namespace, inbox: conn.NewInbox() + ".",
		closed: make(chan struct{}), pending: map[uint64]chan *nats.Msg{}, alarmQueries: map[int]*alarmQuery{},
	}
	c.inboxUntested.Store(mayNeedFallback(conn))
	var err error
	if c.replies, err = conn.Subscribe(c.inbox+"*", c.dispatch); err != nil {
		return nil, fmt.Errorf("subscribe to replies: %w", err)
	}
	return c, nil
}

// Close ends the calls that are waiting.
func (c *Caller) Close() {
	c.closeOnce.Do(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.closed)
		_ = c.replies.Unsubscribe()
	})
}

// Closed returns a channel that Close closes.
func (c *Caller) Closed() <-chan struct{} { return c.closed }

// Ref returns a new, unique reference for a request.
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

// Shards returns the namespace's number of shards, which never changes.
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

// NowMillis returns the time by the coordinators' clock, in Unix milliseconds. It may be slightly behind that clock.
func (c *Caller) NowMillis() int64 { return time.Now().UnixMilli() + c.ahead.Load() }

func (c *Caller) setClock(response *protocol.Response) {
	if response.NowMillis != 0 {
		c.ahead.Store(response.NowMillis - time.Now().UnixMilli())
	}
}

// CallFor is like Call, but sends the request to the shard to which an id or a job's name hashes.
func (c *Caller) CallFor(ctx context.Context, name string, request *protocol.Request) (*protocol.Response, error) {
	shards, err := c.Shards(ctx)
	if err != nil {
		return nil, err
	}
	return c.Call(ctx, subjects.Shard(name, shards), request)
}

// Call sends the request until it is answered. If the context ends first, the error is ErrUnavailable if no coordinator
// can have received the request, and otherwise ErrUnknown. But if an interim response has already brought the decision,
// Call returns that response instead of an error.
func (c *Caller) Call(ctx context.Context, shard int, request *protocol.Request) (*protocol.Response, error) {
	request.Version = protocol.Version
	request.Interim = slices.Contains(outcomeVerbs, request.Verb)
	if c.inboxUntested.Load() {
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
	if deadline, ok := ctx.Deadline(); ok && slices.Contains(outcomeVerbs, request.Verb) {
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
		const message = "NATS denies this login the request, so use one whose role has it"
		return &protocol.Error{Code: protocol.CodeUnavailable, ID: id, Message: message, Cause: cause}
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

// call is one request with its repeats. Only the reply to the latest copy counts, because the refusal of an earlier
// copy says nothing about what a later copy has started.
type call struct {
	*Caller
	replies chan *nats.Msg
	timer   *time.Timer
	token   uint64
	// delivered counts the copies that a coordinator may have received.
	delivered int
	// data is the encoded request. dated is when the request's SinceMillis was set, or zero if this call has not set
	// it.
	data  []byte
	dated time.Time
	// decision is the latest interim response.
	decision *protocol.Response
}

// outcomeVerbs are the verbs whose response may wait for resync.
var outcomeVerbs = []protocol.Verb{protocol.VerbSubmit, protocol.VerbAwait, protocol.VerbCommit, protocol.VerbRollback, protocol.VerbReport}

// encode returns the encoded request. It dates a submit or a commit with the time of the first copy that may have
// arrived. A result is forgotten after the retention time, and a copy that arrives later must not run the work again.
func (c *call) encode(request *protocol.Request) (data []byte, err error) {
	if c.delivered == 0 && (request.Verb == protocol.VerbSubmit || request.Verb == protocol.VerbCommit) {
		c.data, c.dated, request.SinceMillis = nil, time.Now(), c.NowMillis()
	}
	if c.data == nil {
		c.data, err = codec.Encode(feature.Guard(request))
	}
	return c.data, err
}

// redate corrects the request's date after a coordinator has refused that date, and reports whether to send the request
// again. That is safe if no other copy can have arrived, or if the date was wrong because one of the clocks has
// changed.
func (c *call) redate(request *protocol.Request, refusal *protocol.Response) bool {
	if c.dated.IsZero() {
		return false
	}
	c.setClock(refusal)
	c.delivered--
	// Take the greater age, as the monotonic clock stands still while the machine sleeps, and the wall clock can be
	// set.
	age := max(time.Since(c.dated), time.Since(c.dated.Round(0)))
	since := c.NowMillis() - age.Milliseconds()
	if c.delivered > 0 && since < request.SinceMillis+firstRepeat.Milliseconds() {
		return false
	}
	c.data, request.SinceMillis = nil, since
	return true
}

// renew returns the reply subject for a new copy, and stops listening for replies to the previous copy.
func (c *call) renew() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, c.token)
	c.tokens++
	c.token = c.tokens
	c.pending[c.token] = c.replies
	return c.fallback + c.inbox + strconv.FormatUint(c.token, 36)
}

func (c *call) end() {
	c.timer.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, c.token)
}

// try sends one copy and waits for its answer. It returns nil, nil when it is time to send the next copy.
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

// denial returns the server's error if the server has denied the latest copy or the subscription to replies, and
// otherwise nil. The argument before is the connection's last error from before that copy. It may concern a permission
// that has since been granted.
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
		// An empty message is the server's "no responders" status.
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
