// Package rig runs NATS, coordinators and agents in one process, each participant on a link
// that can be cut. Package testenv and the demo are built on it.
package rig

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
)

// Rig is one deployment.
type Rig struct {
	dir    string
	config coordinator.Config
	url    string
	login  []nats.Option
	// listen is the address of the embedded NATS.
	listen string

	// Coordinator is the first coordinator.
	Coordinator *Participant
	// Conn is the connection of Client.
	Conn   *nats.Conn
	Client *coordinator.Client

	// Clock is that of the sagas.
	Clock fault.Clock

	mu           sync.Mutex
	watch        Watcher
	server       *natsserver.Server
	participants []*Participant
	closers      []func()
}

// New starts a coordinator and a client, with their files in dir. If url is empty, it starts
// NATS too. The config's namespace, domain, logger, tracer provider and link timeout are the agents' as well.
func New(ctx context.Context, dir, url string, config coordinator.Config, login ...nats.Option) (r *Rig, err error) {
	config.SyncAlways = true
	r = &Rig{dir: dir, config: config, url: url, login: login}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.Close())
		}
	}()
	if url == "" {
		if err := r.startNATS("127.0.0.1:0"); err != nil {
			return r, err
		}
		r.url, r.listen = r.server.ClientURL(), r.server.Addr().String()
	}
	if r.Coordinator, err = r.AddCoordinator(); err != nil {
		return r, err
	}
	if err := r.Coordinator.AwaitReady(ctx); err != nil {
		return r, err
	}
	initiator, err := r.AddInitiator()
	r.Conn, r.Client = initiator.Conn, initiator.Client
	return r, err
}

// URL is that of NATS.
func (r *Rig) URL() string { return r.url }

// StoreDir is where the embedded NATS keeps its streams.
func (r *Rig) StoreDir() string { return filepath.Join(r.dir, "nats") }

func (r *Rig) startNATS(listen string) error {
	server, err := natsserver.Start(natsserver.Config{Dir: r.StoreDir(), Listen: listen, Logger: r.config.Logger})
	r.mu.Lock()
	defer r.mu.Unlock()
	r.server = server
	return err
}

// StopNATS stops the embedded NATS, if it runs.
func (r *Rig) StopNATS() {
	r.mu.Lock()
	server := r.server
	r.server = nil
	r.mu.Unlock()
	if server != nil {
		server.Stop()
	}
}

// StartNATS starts the embedded NATS again, on the same port and files.
func (r *Rig) StartNATS() error {
	if r.listen == "" {
		return errors.New("this NATS is not embedded")
	}
	r.StopNATS()
	return r.startNATS(r.listen)
}

// Initiator is a client on a link of its own.
type Initiator struct {
	Conn   *nats.Conn
	Client *coordinator.Client
	link   *link
}

// Cut drops all that the initiator sends or is sent, until Heal.
func (i Initiator) Cut() { i.link.set(true) }

// Heal restores the link.
func (i Initiator) Heal() { i.link.set(false) }

// Crash ends the initiator's connection without a word.
func (i Initiator) Crash() {
	i.link.sever()
	i.Client.Close()
	i.Conn.Close()
}

// AddInitiator connects another client.
func (r *Rig) AddInitiator() (Initiator, error) {
	i := Initiator{link: &link{}}
	var err error
	if i.Conn, err = i.link.connect(r.url, r.login); err != nil {
		return i, err
	}
	if i.Client, err = coordinator.NewClient(i.Conn, coordinator.ClientConfig{
		Namespace: r.config.Namespace, JetStreamDomain: r.config.JetStreamDomain,
		TracerProvider: r.config.TracerProvider, Logger: r.config.Logger,
	}); err != nil {
		i.Conn.Close()
		return i, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closers = append(r.closers, i.Crash)
	return i, nil
}

func (r *Rig) add(name string, build func(conn *nats.Conn, number int) (Service, error)) (*Participant, error) {
	p := &Participant{rig: r, name: name, link: &link{}, traps: map[fault.Point]*trap{}}
	var err error
	if p.conn, err = p.link.connect(r.url, r.login); err != nil {
		return nil, fmt.Errorf("connect %s: %w", name, err)
	}
	r.mu.Lock()
	r.participants = append(r.participants, p)
	number := len(r.participants)
	p.number = number
	r.mu.Unlock()
	if p.service, err = build(p.conn, number); err != nil {
		return nil, err
	}
	return p, p.Start()
}

// AddCoordinator starts a coordinator.
func (r *Rig) AddCoordinator() (*Participant, error) {
	return r.add("the coordinator", func(conn *nats.Conn, number int) (Service, error) {
		config := r.config
		config.DataDir = filepath.Join(r.dir, "coordinator-"+strconv.Itoa(number))
		return coordinator.NewService(conn, config)
	})
}

// AddAgent starts a replica of an agent, and waits until it is ready. Setup, which may be nil,
// runs before the start.
func AddAgent[Tx any](
	ctx context.Context, r *Rig, name string, res resource.Resource[Tx], config agent.Config, setup func(*agent.Agent[Tx]),
) (*agent.Agent[Tx], *Participant, error) {
	config.Namespace, config.JetStreamDomain = r.config.Namespace, r.config.JetStreamDomain
	if config.Logger == nil {
		config.Logger = r.config.Logger
	}
	if config.TracerProvider == nil {
		config.TracerProvider = r.config.TracerProvider
	}
	if config.MeterProvider == nil {
		config.MeterProvider = r.config.MeterProvider
	}
	if config.LinkTimeout == 0 {
		config.LinkTimeout = r.config.LinkTimeout
	}
	var a *agent.Agent[Tx]
	p, err := r.add("agent "+name, func(conn *nats.Conn, _ int) (Service, error) {
		if a = agent.New(conn, name, res, config); setup != nil {
			setup(a)
		}
		return a, nil
	})
	if err == nil {
		err = p.AwaitReady(ctx)
	}
	return a, p, err
}

// Watcher hears of each point that a participant reaches, and reports whether it is to crash there.
type Watcher func(p *Participant, point fault.Point) (crash bool)

// Watch sets the watcher.
func (r *Rig) Watch(watch Watcher) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watch = watch
}

// Close stops everything at once. What is prepared at a resource stays prepared.
func (r *Rig) Close() error {
	r.mu.Lock()
	participants, closers := r.participants, r.closers
	r.mu.Unlock()
	for _, p := range participants {
		p.kill()
	}
	for _, closer := range closers {
		closer()
	}
	var err error
	for _, p := range slices.Backward(participants) {
		// A request that waits on the connection ends with it.
		p.conn.Close()
		err = errors.Join(err, p.wait())
	}
	r.StopNATS()
	return err
}
