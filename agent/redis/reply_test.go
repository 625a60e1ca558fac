package redis_test

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

// proxy passes every request on. While toLose is above zero, it cuts a connection in place of a reply.
type proxy struct {
	addr   string
	toLose atomic.Int64
}

func newProxy(t *testing.T, target string) *proxy {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	p := &proxy{addr: listener.Addr().String()}
	var group sync.WaitGroup
	group.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := new(net.Dialer).DialContext(t.Context(), "tcp", target)
			if err != nil {
				_ = near.Close()
				continue
			}
			group.Go(func() { _, _ = io.Copy(far, near); _ = far.Close() })
			group.Go(func() { _, _ = io.Copy(lossy{near, p}, far); _ = near.Close() })
		}
	})
	t.Cleanup(func() { _ = listener.Close(); group.Wait() })
	return p
}

type lossy struct {
	to    io.Writer
	proxy *proxy
}

func (l lossy) Write(reply []byte) (int, error) {
	if l.proxy.toLose.Add(-1) >= 0 {
		return 0, io.ErrClosedPipe
	}
	return l.to.Write(reply)
}

func TestWhatTheClientSendsAgainAfterALostReplyHasOneEffect(t *testing.T) {
	t.Parallel()
	ctx, p := t.Context(), newProxy(t, dbtest.Redis(t).Addr())
	client := connect(t, p.addr)
	h := open(t, client)
	h.MustCommit(resourcetest.Claim(9), committed) // The server now knows the scripts.

	// The second claim leaves the marker in the state that it starts from.
	for n, from := range []resource.State{"", resource.StateCommitted} {
		claim := resourcetest.Claim(1)
		claim.From = from
		p.toLose.Store(1)
		session, err := h.Begin(ctx, claim)
		must(t, err)
		p.toLose.Store(1)
		must(t, session.Tx().RPush(ctx, "list", "x"))
		p.toLose.Store(1)
		must(t, session.Commit(ctx, committed))
		wantEqual(t, "the list's length", client.LLen(ctx, "list").Val(), int64(n+1))
	}
}

func TestACommitWhoseRepliesAreAllLostIsUnknownUntilTheMarkerTells(t *testing.T) {
	t.Parallel()
	p := newProxy(t, dbtest.Redis(t).Addr())
	h := open(t, connect(t, p.addr))
	h.MustCommit(resourcetest.Claim(9), committed)
	session := h.Start(resourcetest.Claim(1), "a")
	p.toLose.Store(1000)
	resourcetest.Want(t, "Commit", session.Commit(t.Context(), committed), io.EOF)

	p.toLose.Store(0)
	h.WantRefusal(resourcetest.Claim(1), resource.ErrMarked)
	h.WantMarker(resourcetest.Key(1), committed)
	h.WantCounter("a", 1)
}
