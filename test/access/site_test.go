package access

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

const (
	shipped = "../../deploy/permissions/accounts.conf"
	ns      = subjects.Default
)

var quiet = slog.New(slog.DiscardHandler)

// site is a deployment under the shipped permissions, in which each part has its own login.
type site struct {
	t   *testing.T
	url string
	// replicas is the number of copies of each stream, or zero for one.
	replicas int
	store    *memory.Store
	// admin is an unrestricted user in the coordinator's account, which only the tests have.
	admin natsjs.JetStream
}

// newSite starts NATS with the shipped file, after replacing pairs of texts in it.
func newSite(t *testing.T, replacements ...string) *site {
	t.Helper()
	file, err := os.ReadFile(shipped)
	Succeeds(t, err)
	text := string(file)
	replacements = append(replacements, "jetstream: enabled\n    users: [",
		"jetstream: enabled\n    users: [\n{user: admin, password: "+passwordOf("admin")+"}")
	for ; len(replacements) > 0; replacements = replacements[2:] {
		if !strings.Contains(text, replacements[0]) {
			t.Fatalf("the shipped file has no %q", replacements[0])
		}
		text = strings.Replace(text, replacements[0], replacements[1], 1)
	}
	security := natsserver.Security{File: write(t, text)}
	server, err := natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Security: security})
	Succeeds(t, err)
	t.Cleanup(server.Stop)
	s := &site{t: t, url: server.ClientURL(), store: memory.NewStore()}
	s.admin, err = natsjs.New(s.login("admin", nil))
	Succeeds(t, err)
	return s
}

func (s *site) login(user string, refused func(*process.Refusal)) *nats.Conn {
	s.t.Helper()
	access := process.Access{User: user, Password: passwordOf(user), InboxPrefix: "_INBOX_" + user}
	conn, err := process.Dialer{URLs: s.url, Access: access, Logger: quiet, Refused: refused}.Connect(nats.RetryOnFailedConnect(false))
	Succeeds(s.t, err)
	s.t.Cleanup(conn.Close)
	return conn
}

// honest is a login that fails the test if it is ever refused anything.
func (s *site) honest(user string) *nats.Conn {
	return s.login(user, func(refusal *process.Refusal) { s.t.Errorf("%s: %v", user, refusal) })
}

func (s *site) clientOn(conn *nats.Conn) *coordinator.Client {
	client, err := coordinator.NewClient(conn, coordinator.ClientConfig{Logger: quiet})
	Succeeds(s.t, err)
	s.t.Cleanup(client.Close)
	return client
}

type service interface {
	Run(ctx context.Context) error
	Ready() error
}

func (s *site) run(service service) (stop func()) {
	s.t.Helper()
	ctx, cancel := context.WithCancel(s.t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := service.Run(ctx); err != nil {
			s.t.Error(err)
		}
	}()
	stop = func() { cancel(); <-stopped }
	s.t.Cleanup(stop)
	s.until(service.Ready)
	return stop
}

func (s *site) until(condition func() error) {
	s.t.Helper()
	Succeeds(s.t, proctest.Until(Context(s.t), condition))
}

func (s *site) coordinate() (stop func()) {
	s.t.Helper()
	service, err := coordinator.NewService(s.honest("coordinator"), coordinator.Config{
		Logger: quiet, DataDir: s.t.TempDir(), SyncAlways: true, Shards: 2, Replicas: s.replicas,
		LinkTimeout: time.Second, DrainTimeout: 100 * time.Millisecond, Retention: 4 * time.Second,
	})
	Succeeds(s.t, err)
	return s.run(service)
}

// bank starts an agent whose operation add refuses zero.
func (s *site) bank(name string) *agent.Agent[*memory.Tx] {
	s.t.Helper()
	a := agent.New(s.honest(name), name, memory.New(s.store), agent.Config{
		Logger: quiet, LinkTimeout: time.Second, DrainTimeout: 100 * time.Millisecond,
	})
	agent.Handle(a, "add", func(ctx context.Context, tx *memory.Tx, amount int64) (int64, error) {
		if amount == 0 {
			return 0, agent.Refuse("nothing to add")
		}
		return tx.Add(ctx, name, amount)
	}).Compensate(func(ctx context.Context, tx *memory.Tx, amount, _ int64) error {
		_, err := tx.Add(ctx, name, -amount)
		return err
	})
	s.run(a)
	return a
}

func (s *site) startAll() *site {
	s.t.Helper()
	s.coordinate()
	s.bank("bank-a")
	s.bank("bank-b")
	return s
}

func add(bank string, amount int64) protocol.Branch { return protocol.Call(bank, "add", amount) }

// lastError waits until the server has handled all that the connection sent, and gives its latest complaint.
func (s *site) lastError(conn *nats.Conn) error {
	s.t.Helper()
	Succeeds(s.t, conn.FlushWithContext(Context(s.t)))
	return conn.LastError()
}

func (s *site) isDenied(user, subject string, try func(*nats.Conn) error) {
	s.t.Helper()
	conn := s.login(user, nil)
	defer conn.Close()
	Succeeds(s.t, try(conn))
	if err := s.lastError(conn); !errors.Is(err, nats.ErrPermissionViolation) {
		s.t.Errorf("%s may use %s: %v", user, subject, err)
	}
}

func (s *site) cannotPublish(user string, subjects ...string) {
	s.t.Helper()
	for _, subject := range subjects {
		s.isDenied(user, subject, func(conn *nats.Conn) error { return conn.Publish(subject, nil) })
	}
}

func (s *site) cannotSubscribe(user string, subjects ...string) {
	s.t.Helper()
	for _, subject := range subjects {
		s.isDenied(user, subject, func(conn *nats.Conn) error {
			_, err := conn.SubscribeSync(subject)
			return err
		})
	}
}
