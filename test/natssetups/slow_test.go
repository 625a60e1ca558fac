package natssetups_test

import (
	"bytes"
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// slowDisk holds back each acknowledgement of a new message, and all behind it, as a slow sync does.
type slowDisk struct{ net.Conn }

const slowSync = 2300 * time.Millisecond

func (slowDisk) Dial(network, address string) (net.Conn, error) {
	conn, err := net.Dial(network, address) //nolint:noctx // The interface has no context.
	return slowDisk{conn}, err
}

func (d slowDisk) Read(buffer []byte) (int, error) {
	n, err := d.Conn.Read(buffer)
	if bytes.Count(buffer[:n], []byte("\n{\"stream\":")) > bytes.Count(buffer[:n], []byte(`"duplicate":`)) {
		time.Sleep(slowSync)
	}
	return n, err
}

func slowLink(t *testing.T) (*jetstream.Link, natsjs.JetStream) {
	t.Helper()
	url := startNATS(t, "").ClientURL()
	link, err := jetstream.New(connect(t, url, nats.SetCustomDialer(slowDisk{})), ns, Quiet)
	Succeeds(t, err)
	return link, jetStream(t, url)
}

func untilStored(t *testing.T, stream natsjs.Stream, text string) {
	t.Helper()
	until(t, func() error {
		last, err := stream.GetLastMsgForSubject(t.Context(), ns.ToAgent("a", ""))
		if err == nil && !bytes.Contains(last.Data, []byte(text)) {
			err = errors.New(text + " is not in the last frame")
		}
		return err
	})
}

func TestFramesMoveOnWhenEachSyncOutlastsTheWaitForIt(t *testing.T) {
	t.Parallel()
	link, js := slowLink(t)
	stream, writer := makeStream(t, js, agentStream()), link.NewWriter()
	defer writer.Close()
	for _, id := range []string{"first", "second", "third"} {
		writer.Send(ns.ToAgent("a", ""), &protocol.Record{ID: id})
		untilStored(t, stream, id)
	}
}

func TestFrameThatIsLargerThanItsStreamDoesNotHoldUpTheRest(t *testing.T) {
	t.Parallel()
	url := startNATS(t, "").ClientURL()
	link, err := jetstream.New(connect(t, url), ns, Quiet)
	Succeeds(t, err)
	stream, writer := makeStream(t, jetStream(t, url), limited(agentStream(), 16<<10, 0)), link.NewWriter()
	defer writer.Close()
	for _, id := range []string{strings.Repeat("x", 20<<10), "small"} {
		writer.Send(ns.ToAgent("a", ""), &protocol.Record{ID: id})
	}
	untilStored(t, stream, "small")
}

func TestWriteThatTimedOutOnASlowDiskIsReadBackAndNotRepeated(t *testing.T) {
	t.Parallel()
	for name, write := range map[string]func(*jetstream.Link) error{
		ns.RegistryStream(): func(link *jetstream.Link) error {
			return link.SaveDeclaration(t.Context(), protocol.Declaration{Name: "a"})
		},
		"KV_restart": func(link *jetstream.Link) error { return link.PutKey(t.Context(), "restart", "job", []byte("row 17")) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link, js := slowLink(t)
			makeStream(t, js, registryStream())
			_, err := js.CreateKeyValue(Context(t), natsjs.KeyValueConfig{Bucket: "restart"})
			Succeeds(t, err)
			until(t, func() error { return write(link) })
			stream, err := js.Stream(Context(t), name)
			Succeeds(t, err)
			Equal(t, "writes", stream.CachedInfo().State.LastSeq, 1)
		})
	}
}

func TestCoordinatorClaimsAJournalWhoseSyncsOutlastItsLease(t *testing.T) {
	t.Parallel()
	url := startNATS(t, "").ClientURL()
	service := newService(t, connect(t, url, nats.SetCustomDialer(slowDisk{})), coordinator.Config{Lease: 500 * time.Millisecond})
	background(t, service.Run)
	until(t, service.Ready)
}

// thinLink receives five megabytes a second.
type thinLink struct{ net.Conn }

func (thinLink) Dial(network, address string) (net.Conn, error) {
	conn, err := net.Dial(network, address) //nolint:noctx // The interface has no context.
	return thinLink{conn}, err
}

func (l thinLink) Read(buffer []byte) (int, error) {
	n, err := l.Conn.Read(buffer)
	time.Sleep(time.Duration(n) * time.Second / 5e6)
	return n, err
}

func TestCrowdThatAsksForFinishedResultsIsAnsweredOverAThinLink(t *testing.T) {
	t.Parallel()
	const callers = 500
	url := startNATS(t, "").ClientURL()
	background(t, newService(t, connect(t, url, nats.SetCustomDialer(thinLink{})), coordinator.Config{}).Run)
	a := startCounter(t, connect(t, url), "a", agent.Config{})
	agent.Handle(a.Agent, "report", func(context.Context, *memory.Tx, struct{}) (string, error) { return strings.Repeat("x", 50<<10), nil })
	client, ctx := newClient(t, connect(t, url)), Context(t)
	Got(client.Commit(ctx, "t", a.add(), protocol.Call("a", "report", struct{}{}))).Is(t, protocol.Committed)

	var answered atomic.Int64
	var calls sync.WaitGroup
	for range callers {
		calls.Go(func() {
			if result, err := client.Lookup(ctx, "t"); err == nil && result.Outcome == protocol.Committed {
				answered.Add(1)
			}
		})
	}
	calls.Wait()
	Equal(t, "lookups that were answered", answered.Load(), callers)
}
