package scale

import (
	"context"
	"io"
	"log/slog"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// site is the deployment that is measured.
type site struct {
	out            io.Writer
	deployment     *proctest.Deployment
	nats           *proctest.NATSServer
	owner, standby *proctest.Process
	client         *coordinator.Client
	conns          []*nats.Conn
	stopAgents     context.CancelFunc
	agents         sync.WaitGroup
	// finished counts the transactions, whose ids follow from their numbers.
	finished int
}

var quiet = slog.New(slog.DiscardHandler)

func (s *site) start(ctx context.Context, dir string) error {
	commands, err := proctest.BuildCommands(ctx)
	if err != nil {
		return err
	}
	server, err := proctest.BuildNATS(ctx)
	if err != nil {
		return err
	}
	if s.deployment, err = proctest.NewDeployment(ctx, commands, dir, traceCollections, noHeapFloor); err != nil {
		return err
	}
	if s.nats, err = s.deployment.LoneNATS(ctx, server); err != nil {
		return err
	}
	if err := s.nats.Start(); err != nil {
		return err
	}
	if err := s.nats.WaitReady(ctx); err != nil {
		return err
	}
	if err := s.startCoordinators(ctx); err != nil {
		return err
	}
	conn, err := s.connect("callers")
	if err != nil {
		return err
	}
	if s.client, err = coordinator.NewClient(conn, coordinator.ClientConfig{Logger: quiet}); err != nil {
		return err
	}
	return s.startAgents(ctx)
}

// startCoordinators starts the owner first, since the elder one keeps the shard.
func (s *site) startCoordinators(ctx context.Context, flags ...string) (err error) {
	flags = append(flags, "--nats-monitor", "http://"+s.nats.HTTP)
	if s.owner, err = s.deployment.CoordinatorOn(ctx, "coordinator-1", s.deployment.URL(), flags...); err != nil {
		return err
	}
	if s.standby, err = s.deployment.CoordinatorOn(ctx, "coordinator-2", s.deployment.URL(), flags...); err != nil {
		return err
	}
	if err := startReady(ctx, s.owner); err != nil {
		return err
	}
	return startReady(ctx, s.standby)
}

func startReady(ctx context.Context, p *proctest.Process) error {
	if err := p.Start(); err != nil {
		return err
	}
	return p.WaitReady(ctx)
}

func (s *site) connect(name string) (*nats.Conn, error) {
	conn, err := process.Connect(s.deployment.URL(), name, quiet)
	if err == nil {
		s.conns = append(s.conns, conn)
	}
	return conn, err
}

func (s *site) close() {
	if s.stopAgents != nil {
		s.stopAgents()
	}
	if s.client != nil {
		s.client.Close()
	}
	for _, conn := range s.conns {
		conn.Close()
	}
	s.agents.Wait()
	if s.deployment != nil {
		s.deployment.Close()
	}
}
