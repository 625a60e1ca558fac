package proctest

import (
	"context"
	"net"
	"sync"
	"time"
)

// Link is a set of TCP proxies on loopback that are cut and healed together.
type Link struct {
	work sync.WaitGroup

	mu       sync.Mutex
	refusing bool
	// held is not nil in a black hole, and is closed at its end.
	held      chan struct{}
	listeners []net.Listener
	conns     map[net.Conn]bool
}

// NewLink makes a Link that ends with the deployment.
func (d *Deployment) NewLink() *Link {
	l := &Link{conns: map[net.Conn]bool{}}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.links = append(d.links, l)
	return l
}

// Forward gives a HOST:PORT that leads to the target through the link.
func (l *Link) Forward(ctx context.Context, target string) (string, error) {
	// A port of the system's choice could be one that a process has yet to listen on.
	address, err := FreeAddress(ctx)
	if err != nil {
		return "", err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return "", err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.listeners = append(l.listeners, listener)
	l.work.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			l.work.Go(func() { l.carry(near, target) })
		}
	})
	return address, nil
}

// Reset breaks every connection, and each new one until Heal. What a black hole held is lost.
func (l *Link) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refusing = true
	for conn := range l.conns {
		abort(conn)
	}
	l.release()
}

// BlackHole lets nothing through and tells nobody, not even of a connection's end. After
// Heal it all arrives late, as TCP would have it.
func (l *Link) BlackHole() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held == nil {
		l.held = make(chan struct{})
	}
}

// Heal ends a Reset or a BlackHole.
func (l *Link) Heal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refusing = false
	l.release()
}

func (l *Link) release() {
	if l.held != nil {
		close(l.held)
		l.held = nil
	}
}

func (l *Link) close() {
	l.mu.Lock()
	for _, listener := range l.listeners {
		_ = listener.Close()
	}
	l.mu.Unlock()
	l.Reset()
	l.work.Wait()
}

func (l *Link) carry(near net.Conn, target string) {
	defer l.drop(near)
	if !l.admit(near) {
		return
	}
	l.awaitPassage()
	far, err := net.DialTimeout("tcp", target, time.Second) //nolint:noctx // The timeout bounds it.
	if err != nil {
		return
	}
	defer l.drop(far)
	if !l.admit(far) {
		return
	}
	l.work.Go(func() { l.pump(near, far) })
	l.pump(far, near)
}

func (l *Link) pump(to, from net.Conn) {
	defer func() { _ = to.Close() }()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		l.awaitPassage()
		if _, writeErr := to.Write(buffer[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

func (l *Link) awaitPassage() {
	l.mu.Lock()
	held := l.held
	l.mu.Unlock()
	if held != nil {
		<-held
	}
}

func (l *Link) admit(conn net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.refusing {
		abort(conn)
		return false
	}
	l.conns[conn] = true
	return true
}

func (l *Link) drop(conn net.Conn) {
	_ = conn.Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, conn)
}

// abort sends a reset in place of an orderly end.
func abort(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}
