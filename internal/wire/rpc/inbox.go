package rpc

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Coordinators reply only to inboxes that start with _INBOX. A connection with another prefix, such as orders.inbox,
// still gets replies from a coordinator in another account, because NATS rewrites the reply subject. Within one
// account, the connection must use the fallback inbox _INBOX_orders.inbox.

const (
	fallbackPrefix = "_INBOX_"
	// ownInboxFirst is how long a request waits on the connection's own inbox before it tries the fallback inbox.
	ownInboxFirst = 250 * time.Millisecond
)

func mayNeedFallback(conn *nats.Conn) bool { return !subjects.Default.IsReplySubject(conn.NewInbox()) }

// Request sends a coordinator a message that is safe to repeat, and waits for the reply, whatever
// the connection's inbox prefix is.
func Request(ctx context.Context, conn *nats.Conn, msg *nats.Msg) (*nats.Msg, error) {
	if !mayNeedFallback(conn) {
		return conn.RequestMsgWithContext(ctx, msg)
	}
	replies := make(chan *nats.Msg, 2)
	own := conn.NewInbox()
	for i, inbox := range []string{own, fallbackPrefix + own} {
		sub, err := conn.ChanSubscribe(inbox, replies)
		if err != nil {
			return nil, err
		}
		defer func() { _ = sub.Unsubscribe() }()
		if err := conn.PublishMsg(&nats.Msg{Subject: msg.Subject, Reply: inbox, Header: msg.Header, Data: msg.Data}); err != nil {
			return nil, err
		}
		select {
		case reply := <-replies:
			if len(reply.Data) == 0 {
				return nil, nats.ErrNoResponders
			}
			return reply, nil
		case <-time.After(ownInboxFirst << (2 * i)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	err := conn.LastError()
	if errors.Is(err, nats.ErrPermissionViolation) && strings.Contains(err.Error(), strconv.Quote(fallbackPrefix+own)) {
		return nil, fmt.Errorf("%w: coordinators do not reply to the inbox prefix %[2]q: let the login subscribe to %[3]s%[2]s.>, "+
			"or give nats.CustomInboxPrefix one that starts with _INBOX",
			nats.ErrPermissionViolation, conn.Opts.InboxPrefix, fallbackPrefix)
	}
	return nil, context.DeadlineExceeded
}

// findInbox asks a coordinator until a reply comes, which shows whether the Caller needs the fallback inbox.
func (c *Caller) findInbox(ctx context.Context) error {
	data, err := codec.Encode(&protocol.Request{Version: protocol.Version, Verb: protocol.VerbInfo})
	if err != nil {
		return err
	}
	for c.inboxUntested.Load() {
		reply, err := Request(ctx, c.conn, &nats.Msg{Subject: c.namespace.Request(0), Data: data})
		if err == nil {
			return c.useInbox(strings.HasPrefix(reply.Subject, fallbackPrefix))
		}
		if errors.Is(err, nats.ErrPermissionViolation) || errors.Is(err, nats.ErrConnectionClosed) {
			return err
		}
		select {
		case <-time.After(absentRepeat):
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-c.closed:
			return ErrClosed
		}
	}
	return nil
}

func (c *Caller) useInbox(fallback bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.closed:
		return ErrClosed
	default:
	}
	if fallback && c.inboxUntested.Load() {
		replies, err := c.conn.Subscribe(fallbackPrefix+c.inbox+"*", c.dispatch)
		if err != nil {
			return err
		}
		_ = c.replies.Unsubscribe()
		c.replies, c.fallback = replies, fallbackPrefix
	}
	c.inboxUntested.Store(false)
	return nil
}
