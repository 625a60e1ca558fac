package rig

import (
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// link is one participant's way to NATS, which can be cut.
//
// A cut link swallows what is sent either way, and tells nobody, as a real partition does. The
// server goes on delivering into it, so what is lost there comes back as a redelivery.
type link struct {
	mu    sync.Mutex
	cut   bool
	conns []net.Conn
}

var errCut = errors.New("the link is cut")

func (l *link) connect(url string, login []nats.Option) (*nats.Conn, error) {
	return nats.Connect(url, append([]nats.Option{
		nats.SetCustomDialer(l), nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true),
		nats.ReconnectWait(10 * time.Millisecond), nats.ReconnectJitter(0, 0), nats.NoCallbacksAfterClientClose(),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	}, login...)...)
}

// Dial implements nats.CustomDialer.
func (l *link) Dial(network, address string) (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cut {
		return nil, errCut
	}
	conn, err := net.DialTimeout(network, address, time.Second) //nolint:noctx // The interface has no context.
	if err != nil {
		return nil, err
	}
	l.conns = append(l.conns, conn)
	return &linkConn{Conn: conn, link: l}, nil
}

func (l *link) isCut() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.cut
}

// carries reports whether what was read from a connection gets through. Bytes from the time of a cut do not,
// even if the link has healed since.
func (l *link) carries(conn net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.cut && slices.Contains(l.conns, conn)
}

// set cuts or heals the link. Healing drops the connections, whose streams have lost bytes.
func (l *link) set(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cut && !cut {
		l.dropLocked()
	}
	l.cut = cut
}

// sever cuts the link and lets the server know, as the death of a process does.
func (l *link) sever() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = true
	l.dropLocked()
}

func (l *link) dropLocked() {
	for _, conn := range l.conns {
		_ = conn.Close()
	}
	l.conns = nil
}

type linkConn struct {
	net.Conn
	link *link
}

func (c *linkConn) Read(buffer []byte) (int, error) {
	for {
		if n, err := c.Conn.Read(buffer); err != nil || c.link.carries(c.Conn) {
			return n, err
		}
	}
}

func (c *linkConn) Write(data []byte) (int, error) {
	if c.link.isCut() {
		return len(data), nil
	}
	return c.Conn.Write(data)
}
