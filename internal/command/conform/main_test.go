package conform_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/command/conform"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

const name = "counter"

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// together runs all cases at once. They mostly wait, so the limit of t.Parallel would only slow them.
func together[Case any](t *testing.T, cases map[string]Case, run func(*site, Case)) {
	t.Parallel()
	var all sync.WaitGroup
	for title, c := range cases {
		all.Go(func() { t.Run(title, func(t *testing.T) { run(newSite(t), c) }) })
	}
	all.Wait()
}

// site is a NATS server, and the settings of a test on it.
type site struct {
	*testing.T
	url    string
	config conform.Config
}

func newSite(t *testing.T) *site {
	server, err := natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0"})
	must(t, err)
	t.Cleanup(server.Stop)
	return &site{t, server.ClientURL(), conform.Config{Agent: name, StartTimeout: 30 * time.Second, AnswerTimeout: 5 * time.Second}}
}

func (s *site) link(namespace subjects.Namespace) *jetstream.Link {
	conn, err := nats.Connect(s.url)
	must(s.T, err)
	s.Cleanup(conn.Close)
	link, err := jetstream.New(conn, namespace, quiet)
	must(s.T, err)
	return link
}

func (s *site) run(ctx context.Context) (conform.Report, error) {
	link := s.link(conform.Namespace)
	defer link.Conn().Close()
	return conform.Run(ctx, link, s.config)
}

// passes runs the test, and wants each duty passed but those that cannot be tried.
func (s *site) passes(notTried ...int) {
	s.Helper()
	report, err := s.run(s.Context())
	if err != nil || duties(report, conform.Failed) != nil || !slices.Equal(duties(report, conform.NotTried), notTried) {
		s.Fatalf("want all duties passed but %v, got error %v and:\n%s", notTried, err, text(report))
	}
}

func duties(report conform.Report, status conform.Status) (numbers []int) {
	for _, duty := range report {
		if duty.Status == status {
			numbers = append(numbers, duty.Number)
		}
	}
	return numbers
}

func text(report conform.Report) string {
	var printed strings.Builder
	_ = report.Print(render.NewPrinter(&printed), false)
	return printed.String()
}

// counters are the two things that the operations need of a resource.
type counters[Tx any] struct {
	add  func(ctx context.Context, tx Tx, key string, amount int64) (int64, error)
	read func(ctx context.Context, tx Tx, key string) (int64, error)
}

var inMemory = counters[*memory.Tx]{
	func(ctx context.Context, tx *memory.Tx, key string, amount int64) (int64, error) {
		return tx.Add(ctx, key, amount)
	},
	func(_ context.Context, tx *memory.Tx, key string) (int64, error) { return tx.Get(key), nil },
}

type change struct {
	Key    string `json:"key"`
	Amount int64  `json:"amount,omitempty"`
}

type total struct {
	Total int64 `json:"total"`
}

// serve runs a replica until the test ends, or until it is cut off from NATS and stopped.
func (c counters[Tx]) serve(s *site, res resource.Resource[Tx], config agent.Config) (stop func()) {
	config.Logger, config.DrainTimeout = quiet, time.Millisecond
	if config.Namespace == "" {
		config.Namespace = conform.Namespace
	}
	conn := s.link(config.Namespace).Conn()
	a := agent.New(conn, name, res, config)
	addThen := func(ending error) agent.Handler[Tx, change, total] {
		return func(ctx context.Context, tx Tx, in change) (total, error) {
			sum, err := c.add(ctx, tx, in.Key, in.Amount)
			if err != nil {
				return total{}, err
			}
			return total{sum}, ending
		}
	}
	agent.Handle(a, "add", addThen(nil)).Compensate(func(ctx context.Context, tx Tx, in change, _ total) error {
		_, err := c.add(ctx, tx, in.Key, -in.Amount)
		return err
	})
	agent.Handle(a, "refuse", addThen(agent.Refuse("on purpose")))
	agent.Handle(a, "fail", addThen(errors.New("on purpose")))
	agent.Handle(a, "read", func(ctx context.Context, tx Tx, in change) (total, error) {
		sum, err := c.read(ctx, tx, in.Key)
		return total{sum}, err
	}).ReadOnly()
	ctx, cancel := context.WithCancel(s.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := a.Run(ctx); err != nil {
			s.Error(err)
		}
	})
	stop = func() {
		conn.Close()
		cancel()
		running.Wait()
	}
	s.Cleanup(stop)
	return stop
}

// serveWithRestart is serve with a restart, which opens the resource anew.
func (c counters[Tx]) serveWithRestart(s *site, open func() resource.Resource[Tx], config agent.Config) {
	stop := c.serve(s, open(), config)
	s.config.Restart = func(context.Context) error {
		stop()
		stop = c.serve(s, open(), config)
		return nil
	}
}

func serveMemory(s *site, config agent.Config) *memory.Store {
	store := memory.NewStore()
	inMemory.serveWithRestart(s, func() resource.Resource[*memory.Tx] { return memory.New(store) }, config)
	return store
}
