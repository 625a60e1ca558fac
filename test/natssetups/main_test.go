// Package natssetups_test runs Syncpoint on the NATS set-ups that production has: leaf nodes,
// accounts with limits, streams that were made beforehand, and the oldest server that it takes.
package natssetups_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for timeouts, so more of them can run than there are cores.
	_ = flag.Set("test.parallel", "4")
	dbtest.Main(m)
}

const ns = subjects.Default

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "nats.conf")
	Succeeds(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// startNATS starts a server with JetStream and the configuration given.
func startNATS(t *testing.T, config string, adjust ...func(*server.Options)) *natsserver.Server {
	t.Helper()
	s, err := natsserver.Start(natsserver.Config{
		Dir: t.TempDir(), Listen: "127.0.0.1:0", Security: natsserver.Security{File: writeFile(t, config)},
		Adjust: func(o *server.Options) {
			for _, change := range adjust {
				change(o)
			}
		},
	})
	Succeeds(t, err)
	t.Cleanup(s.Stop)
	return s
}

// as gives the server's URL with the login of a user whose password is its name.
func as(user string, s *natsserver.Server) string {
	return fmt.Sprintf("nats://%[1]s:%[1]s@%s", user, s.Addr())
}

func connect(t *testing.T, url string, options ...nats.Option) *nats.Conn {
	t.Helper()
	conn, err := nats.Connect(url, append(options, nats.MaxReconnects(-1), nats.ReconnectWait(20*time.Millisecond),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))...)
	Succeeds(t, err)
	t.Cleanup(conn.Close)
	return conn
}

func jetStream(t *testing.T, url string) natsjs.JetStream {
	t.Helper()
	js, err := natsjs.New(connect(t, url))
	Succeeds(t, err)
	return js
}

func makeStream(t *testing.T, js natsjs.JetStream, config natsjs.StreamConfig) natsjs.Stream {
	t.Helper()
	stream, err := js.CreateStream(Context(t), config)
	Succeeds(t, err)
	return stream
}

func newClient(t *testing.T, conn *nats.Conn) *coordinator.Client {
	t.Helper()
	client, err := coordinator.NewClient(conn, coordinator.ClientConfig{Logger: Quiet})
	Succeeds(t, err)
	t.Cleanup(client.Close)
	return client
}

// background runs beside the test, until the test ends or stop is called.
func background(t *testing.T, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-ended
	}
	t.Cleanup(stop)
	return stop
}

func newService(t *testing.T, conn *nats.Conn, config coordinator.Config) *coordinator.Service {
	t.Helper()
	config.Logger, config.SyncAlways, config.DrainTimeout = Quiet, true, 100*time.Millisecond
	config.Lease, config.LinkTimeout = 500*time.Millisecond, 500*time.Millisecond
	service, err := coordinator.NewService(conn, config)
	Succeeds(t, err)
	return service
}

// counter is an agent on a connection of the test's choice, whose operation adds one.
type counter struct {
	*agent.Agent[*memory.Tx]
	store *memory.Store
}

func startCounter(t *testing.T, conn *nats.Conn, name string, config agent.Config) counter {
	t.Helper()
	config.Logger, config.LinkTimeout, config.DrainTimeout = Quiet, 500*time.Millisecond, 100*time.Millisecond
	c := counter{store: memory.NewStore()}
	c.Agent = agent.New(conn, name, memory.New(c.store), config)
	agent.Handle(c.Agent, "add", func(ctx context.Context, tx *memory.Tx, _ struct{}) (int64, error) { return tx.Add(ctx, "count", 1) })
	background(t, c.Run)
	return c
}

func (c counter) add() protocol.Branch { return protocol.Call(c.Name(), "add", struct{}{}) }

func (c counter) count() int64 { return c.store.Get("count") }

func until(t *testing.T, condition func() error) {
	t.Helper()
	Succeeds(t, proctest.Until(Context(t), condition))
}

// untilSays waits until a check fails with each of the texts.
func untilSays(t *testing.T, check func() error, texts ...string) {
	t.Helper()
	until(t, func() error {
		err := check()
		if err == nil {
			return errors.New("all is said to be well")
		}
		for _, text := range texts {
			if !strings.Contains(err.Error(), text) {
				return fmt.Errorf("%q is not in: %w", text, err)
			}
		}
		return nil
	})
}

func examine(t *testing.T, target doctor.Target, monitors ...string) *doctor.Report {
	t.Helper()
	report := &doctor.Report{}
	target.Timeout = 2 * time.Second
	Succeeds(t, report.Deployment(t.Context(), doctor.Deployment{Target: target, MonitorURLs: monitors}))
	return report
}

func checkAgent(t *testing.T, target doctor.Target, name string) *doctor.Report {
	t.Helper()
	report := &doctor.Report{}
	target.Timeout = 2 * time.Second
	Succeeds(t, report.AgentLink(t.Context(), target, name))
	return report
}
