package coordinator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/coord/archive"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/peers"
	"github.com/syncpoint-go/syncpoint/internal/coord/registry"
	"github.com/syncpoint-go/syncpoint/internal/coord/shard"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/natsmonitor"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Service is a coordinator.
type Service struct {
	config Config
	link   *jetstream.Link

	mu      sync.Mutex
	running bool
	shards  []*shard.Shard
	trouble error
}

var errNotRunning = errors.New("the coordinator is not running")

// NewService checks the settings and makes a Service. It does no I/O. The connection should
// reconnect for ever: see nats.MaxReconnects.
func NewService(conn *nats.Conn, config Config) (*Service, error) {
	config = config.withDefaults()
	if err := config.validate(); err != nil {
		return nil, err
	}
	link, err := jetstream.NewInDomain(conn, config.Namespace, config.JetStreamDomain, config.Logger)
	if err != nil {
		return nil, err
	}
	if conn.Opts.NoEcho {
		return nil, errors.New("a coordinator must hear its own heartbeats, so its connection cannot have NoEcho")
	}
	s := &Service{config: config, link: link, trouble: errNotRunning}
	link.Servers = s.readServers
	return s, nil
}

// Run serves until the context ends, then drains, hands its shards over and returns nil. It waits for NATS for as
// long as it takes, and fails only on errors that waiting cannot fix.
func (s *Service) Run(ctx context.Context) error {
	s.mu.Lock()
	already := s.running
	s.running = true
	s.mu.Unlock()
	if already {
		return errors.New("the coordinator is already running: make another Service for a standby")
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.running = false
		s.shards = nil
		s.trouble = errNotRunning
	}()
	shards, err := s.awaitNATS(ctx)
	if shards == 0 {
		return err
	}
	dir := s.config.DataDir
	if dir == "" {
		if dir, err = os.MkdirTemp("", "syncpoint-index-"); err != nil {
			return fmt.Errorf("make a folder for the index: %w", err)
		}
		defer func() { _ = os.RemoveAll(dir) }()
	}
	return s.serve(ctx, shards, filepath.Join(dir, "index", string(s.config.Namespace)))
}

func (s *Service) storage() jetstream.Storage {
	return jetstream.Storage{Replicas: s.config.Replicas, MaxBytes: s.config.MaxStoreBytes}
}

// awaitNATS returns the number of shards, or zero if the service is not to start.
func (s *Service) awaitNATS(ctx context.Context) (int, error) {
	for tries := 0; ; tries++ {
		shards, err := s.link.EnsureLayout(ctx, s.config.Shards, s.storage())
		switch {
		case err == nil:
			if err := s.checkSync(ctx); err != nil {
				return 0, err
			}
			if err := s.openStreams(ctx, shards); errors.Is(err, jetstream.ErrIncompatible) {
				return 0, err
			}
			return shards, nil
		case errors.Is(err, jetstream.ErrIncompatible):
			return 0, err
		case s.link.Conn().IsClosed():
			return 0, fmt.Errorf("the NATS connection is closed: %w", errors.Join(nats.ErrConnectionClosed, s.link.Conn().LastError()))
		}
		s.mu.Lock()
		if s.trouble.Error() != err.Error() && ctx.Err() == nil {
			s.config.Logger.Warn("waiting for NATS", "error", err)
		}
		s.trouble = err
		s.mu.Unlock()
		if !backoff.Wait(ctx, backoff.Delay(25*time.Millisecond, time.Second, tries)) {
			return 0, nil
		}
	}
}

// openStreams detects misconfigured streams at start-up, and lets these streams reserve their space before any
// agent's stream does. The shards retry after any other failure.
func (s *Service) openStreams(ctx context.Context, shards int) error {
	for number := range shards {
		if _, err := s.link.OpenJournal(ctx, number, s.storage()); err != nil {
			return err
		}
	}
	err := s.link.EnsureEvents(ctx, s.config.Retention, s.storage())
	// All else works without the queue, so the owner of the first shard only warns of its failures.
	_ = s.link.EnsureQueue(ctx, s.storage())
	return err
}

// readServers returns the storage use of each NATS server. It skips a server that does not answer quickly, because
// admission waits for the result.
func (s *Service) readServers(ctx context.Context) []jetstream.Usage {
	ctx, cancel := context.WithTimeout(ctx, s.config.LinkTimeout/2)
	defer cancel()
	usages := make([]jetstream.Usage, len(s.config.MonitorURLs))
	var reading sync.WaitGroup
	for i, url := range s.config.MonitorURLs {
		reading.Go(func() {
			server, _ := natsmonitor.Read(ctx, url)
			usages[i] = jetstream.ServerUsage(server.Name, server.UsedStorage, server.MaxStorage)
		})
	}
	reading.Wait()
	if s.config.ServerStore != nil {
		used, limit := s.config.ServerStore()
		usages = append(usages, jetstream.ServerUsage(s.link.Conn().ConnectedServerName(), used, limit))
	}
	return usages
}

func (s *Service) checkSync(ctx context.Context) error {
	const risk = "without `sync_interval: always` a power cut can lose an acknowledged decision"
	if s.config.SyncAlways {
		return nil
	}
	if len(s.config.MonitorURLs) == 0 {
		s.config.Logger.Warn("the NATS servers' sync setting cannot be read without a monitoring URL; " + risk)
	}
	for _, url := range s.config.MonitorURLs {
		server, err := natsmonitor.Read(ctx, url)
		if limit := &s.config.MaxStoreBytes; server.MaxStorage > 0 && (*limit == 0 || server.MaxStorage < *limit) {
			*limit = server.MaxStorage
		}
		switch {
		case err != nil:
			s.config.Logger.Warn("a NATS server's sync setting cannot be read; "+risk, "error", err)
		case server.SyncAlways:
		case s.config.AcceptWeakSync:
			s.config.Logger.Warn("the risk was accepted: "+risk, "server", server.Name, "sync_interval", server.SyncInterval)
		default:
			return protocol.Errorf(protocol.CodeInvalid, "",
				"NATS server %s syncs every %s, and %s: "+
					"change the setting, or accept the risk with --accept-weak-sync",
				server.Name, server.SyncInterval, risk)
		}
	}
	return nil
}

func (s *Service) serve(ctx context.Context, count int, indexDir string) (err error) {
	c := s.config
	caller, err := rpc.New(s.link.Conn(), c.Namespace)
	if err != nil {
		return err
	}
	defer caller.Close()
	group := peers.New(s.link.Conn(), c.Namespace.Peers(), c.Lease)
	config := shard.Config{
		Engine: kernel.Config{
			LinkTimeout: c.LinkTimeout, Retention: c.Retention,
			MaxUnfinished: c.MaxUnfinished, MaxPerAgent: c.MaxPerAgent, HideArguments: c.HideArguments,
		},
		Shards: count, Storage: s.storage(), Lease: c.Lease, DrainTimeout: c.DrainTimeout, NotifyDir: c.NotifyDir,
		Link: s.link, Caller: caller, Logger: c.Logger, Tracer: tracing.Tracer(c.TracerProvider), Meter: tracing.Meter(c.MeterProvider),
		Registry: registry.New(s.link, s.storage(), c.LinkTimeout, func() bool { return group.View(0).Settled }, c.Logger),
		Peers:    group,
	}
	shards := make([]*shard.Shard, count)
	for number := range shards {
		index, openErr := archive.Open(filepath.Join(indexDir, strconv.Itoa(number)), c.Retention)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, index.Close()) }()
		shards[number] = shard.New(config, number, index)
	}
	// Heartbeats go on while the shards drain.
	background, stopBackground := context.WithCancel(context.WithoutCancel(ctx))
	defer stopBackground()
	for _, start := range []func(context.Context) (func(), error){config.Registry.Listen, config.Peers.Join} {
		wait, err := start(background)
		if err != nil {
			return err
		}
		defer func() {
			stopBackground()
			wait()
		}()
	}
	s.mu.Lock()
	s.shards = shards
	s.mu.Unlock()
	return runShards(ctx, shards, config.Peers)
}

func runShards(ctx context.Context, shards []*shard.Shard, group *peers.Group) error {
	serving, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stop(nil)
	// The standbys must know that this coordinator is leaving before its shards look for them.
	defer context.AfterFunc(ctx, func() {
		group.Leave()
		stop(context.Cause(ctx))
	})()
	failures := make([]error, len(shards))
	var running sync.WaitGroup
	for i, s := range shards {
		running.Go(func() {
			if failures[i] = s.Run(serving); failures[i] != nil {
				stop(failures[i])
			}
		})
	}
	running.Wait()
	return errors.Join(failures...)
}

// Ready returns nil while every shard is served, by this coordinator or by one for which it is a standby, and this
// coordinator's own shards have room for new work. Otherwise the error says what is missing.
func (s *Service) Ready() error {
	s.mu.Lock()
	shards, trouble := s.shards, s.trouble
	s.mu.Unlock()
	if shards == nil {
		return trouble
	}
	if !s.link.Conn().IsConnected() {
		return errors.New("not connected to NATS")
	}
	for _, shard := range shards {
		if err := cmp.Or(shard.Room(), shard.Ready()); err != nil {
			return err
		}
	}
	return nil
}
