package natssetups_test

import (
	"bytes"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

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
