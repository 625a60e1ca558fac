package chaos

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

const startTimeout = 3 * time.Minute

// world is everything that a run starts.
type world struct {
	deployment   *proctest.Deployment
	cluster      *proctest.Cluster
	coordinators []*proctest.Process
	agents       []*proctest.Process
	banks        [2]*bank
	client       *coordinator.Client
	log          *slog.Logger
	targets      []*target
	hosts        []*target
	hostProgram  string
	closers      []func() error
}

// startWorld gives a world that must be closed, also after an error.
func startWorld(ctx context.Context, dir string) (*world, error) {
	w := &world{}
	if err := w.build(ctx, dir); err != nil {
		return w, err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for _, step := range []func(context.Context) error{w.addNATS, w.addBanks, w.addHosts, w.addCoordinators, w.addCallers} {
		if err := step(ctx); err != nil {
			return w, err
		}
	}
	for _, p := range w.services() {
		if err := p.Start(); err != nil {
			return w, err
		}
	}
	for _, p := range w.services() {
		if err := p.WaitReady(ctx); err != nil {
			return w, err
		}
	}
	return w, nil
}

func (w *world) services() []*proctest.Process { return slices.Concat(w.coordinators, w.agents) }

func (w *world) build(ctx context.Context, dir string) error {
	commands, err := proctest.BuildCommands(ctx)
	if err != nil {
		return err
	}
	nats, err := proctest.BuildNATS(ctx)
	if err != nil {
		return err
	}
	if w.hostProgram, err = proctest.BuildHost(ctx); err != nil {
		return err
	}
	log, err := os.Create(filepath.Join(dir, "chaos.log"))
	if err != nil {
		return err
	}
	w.log, w.closers = slog.New(slog.NewTextHandler(log, nil)), append(w.closers, log.Close)
	if w.deployment, err = proctest.NewDeployment(ctx, commands, dir); err != nil {
		return err
	}
	w.cluster, err = w.deployment.Cluster(ctx, nats)
	return err
}

func (w *world) addNATS(ctx context.Context) error {
	for _, s := range w.cluster.Servers {
		w.targets = append(w.targets, processTarget(s.Process, "/varz", natsWeight))
	}
	w.targets = append(w.targets, routeTargets(w.cluster)...)
	return w.cluster.Start(ctx)
}

func (w *world) addBanks(ctx context.Context) error {
	configs := []dbtest.Config{
		{Kind: dbtest.Postgres, Options: []string{dbtest.KeepWAL}},
		{Kind: dbtest.MariaDB, Options: dbtest.BinaryLog},
	}
	for i, config := range configs {
		kind := config.Kind
		server, err := dbtest.Start(ctx, config)
		if err != nil {
			return err
		}
		w.closers = append(w.closers, server.Stop)
		if kind == dbtest.Postgres {
			if _, err := server.AddStandby(ctx); err != nil {
				return err
			}
		}
		b, err := openBank(ctx, bankNames[i], kind, server)
		if err != nil {
			return err
		}
		w.banks[i], w.closers = b, append(w.closers, b.db.Close)
		w.targets = append(w.targets, databaseTarget(b))
		// One replica reaches its database directly, as a proxy costs much of the machine.
		link := w.deployment.NewLink()
		proxy, err := link.Forward(ctx, b.address())
		if err != nil {
			return err
		}
		w.targets = append(w.targets, linkTarget(b.name+"-2 to "+string(kind), link))
		for replica, address := range []string{b.address(), proxy} {
			if err := w.addAgent(ctx, fmt.Sprintf("%s-%d", b.name, replica+1), b.agentFile(address)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *world) addAgent(ctx context.Context, name, file string) error {
	urls, err := w.linkToNATS(ctx, name)
	if err != nil {
		return err
	}
	p, err := w.deployment.Agent(ctx, name, file+"nats: "+urls+"\n")
	if err != nil {
		return err
	}
	w.agents, w.targets = append(w.agents, p), append(w.targets, processTarget(p, "/healthz", agentWeight))
	return nil
}

func (w *world) addCoordinators(ctx context.Context) error {
	for _, name := range []string{"coordinator-1", "coordinator-2"} {
		urls, err := w.linkToNATS(ctx, name)
		if err != nil {
			return err
		}
		p, err := w.deployment.CoordinatorOn(ctx, name, urls, "--replicas", "3", "--shards", "2", "--nats-monitor", w.cluster.MonitorURLs())
		if err != nil {
			return err
		}
		w.coordinators, w.targets = append(w.coordinators, p), append(w.targets, processTarget(p, "/healthz", coordinatorWeight))
	}
	return nil
}

func (w *world) addCallers(ctx context.Context) error {
	urls, err := w.linkToNATS(ctx, "callers")
	if err != nil {
		return err
	}
	conn, err := process.Connect(urls, "chaos", w.log)
	if err != nil {
		return err
	}
	w.closers = append(w.closers, func() error { conn.Close(); return nil })
	w.client, err = coordinator.NewClient(conn, coordinator.ClientConfig{Logger: w.log})
	return err
}

func (w *world) linkToNATS(ctx context.Context, name string) (urls string, err error) {
	link := w.deployment.NewLink()
	w.targets = append(w.targets, linkTarget(name+" to NATS", link))
	return w.cluster.URLsThrough(ctx, link)
}

func (w *world) close() (err error) {
	if w.client != nil {
		w.client.Close()
	}
	if w.deployment != nil {
		w.deployment.Close()
	}
	for _, closer := range slices.Backward(w.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
