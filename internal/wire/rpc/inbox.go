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

// Coordinators reply only to inboxes that start with _INBOX. A connection with a prefix such as
// orders.inbox is answered all the same from another account, as NATS rewrites the reply's subject.
// Within one account it takes its replies on _INBOX_orders.inbox.

const (
	standInPrefix = "_INBOX_"
	// ownInboxFirst is how long a request waits on the connection's own prefix alone.
	ownInboxFirst = 250 * time.Millisecond
)

func mayNeedStandIn(conn *nats.Conn) bool { return !subjects.Default.IsReplySubject(conn.NewInbox()) }

// Request sends a coordinator a message that is safe to repeat, and waits for the reply, whatever
// the connection's inbox prefix is.
func Request(ctx context.Context, conn *nats.Conn, msg *nats.Msg) (*nats.Msg, error) {
	if !mayNeedStandIn(conn) {
		return conn.RequestMsgWithContext(ctx, msg)
	}
	replies := make(chan *nats.Msg, 2)
	own := conn.NewInbox()
	for i, inbox := range []string{own, standInPrefix + own} {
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
	if err := conn.LastError(); errors.Is(err, nats.ErrPermissionViolation) && strings.Contains(err.Error(), strconv.Quote(standInPrefix+own)) {
		return nil, fmt.Errorf("%w: coordinators do not reply to the inbox prefix %[2]q: let the login subscribe to %[3]s%[2]s.>, or give nats.CustomInboxPrefix one that starts with _INBOX",
			nats.ErrPermissionViolation, conn.Opts.InboxPrefix, standInPrefix)
	}
	return nil, context.DeadlineExceeded
}

// findInbox waits for a first reply, which shows whether the caller needs the stand-in.
func (c *Caller) findInbox(ctx context.Context) error {
	data, err := codec.Encode(&protocol.Request{Version: protocol.Version, Verb: protocol.VerbInfo})
	if err != nil {
		return err
	}
	for c.unsure.Load() {
		reply, err := Request(ctx, c.conn, &nats.Msg{Subject: c.namespace.Request(0), Data: data})
		if err == nil {
			return c.useInbox(strings.HasPrefix(reply.Subject, standInPrefix))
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

func (c *Caller) useInbox(standIn bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.closed:
		return ErrClosed
	default:
	}
	if standIn && c.unsure.Load() {
		replies, err := c.conn.Subscribe(standInPrefix+c.inbox+"*", c.dispatch)
		if err != nil {
			return err
		}
		_ = c.replies.Unsubscribe()
		c.replies, c.standIn = replies, standInPrefix
	}
	c.unsure.Store(false)
	return nil
}
