// Package registry knows which agents are registered and which of their replicas are
// alive. Every coordinator has one, fed by the agents' heartbeats.
package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Agent is a registered agent.
type Agent struct {
	protocol.Declaration
	// Replicas names those that are alive, in order.
	Replicas []string
	// Versions holds each live replica's declaration, if the replicas differ in what they accept. Otherwise it is
	// nil.
	Versions map[string]protocol.Declaration
	LastSeen time.Time
}

// Watcher is told of agents. Its methods are never called at the same time, and must not
// call the registry.
type Watcher interface {
	AgentChanged(agent Agent)
	AgentHeard(name string, seen []protocol.Sighting)
}

// Registry tracks the agents and their replicas. It is safe for concurrent use.
type Registry struct {
	link    *jetstream.Link
	storage jetstream.Storage
	logger  *slog.Logger
	// absence is how long a replica may be silent before it counts as gone.
	absence time.Duration
	// hears reports whether this coordinator's own link has worked for a while.
	hears func() bool
	work  sync.WaitGroup

	mu       sync.Mutex
	agents   map[string]*agent
	watchers []Watcher
	since    time.Time
	stopped  bool
}

type agent struct {
	// declaration has no name until the agent is stored.
	declaration protocol.Declaration
	declaredBy  string
	replicas    map[string]replica
	lastSeen    time.Time
	// queue has the announcements that wait for provisioning, the latest of each replica.
	queue []announcement
	busy  bool
	// left is the replica that left last, which may have been in the middle of its provisioning.
	left string
	// relay is nil until a replica asks for one.
	relay *jetstream.Relay
}

// replica is the latest heartbeat of a live replica.
type replica struct {
	heard       time.Time
	declaration protocol.Declaration
	place       string
}

// note records a replica's heartbeat, and reports whether the replica is new or its operations have changed.
func (a *agent) note(heard protocol.Announcement) (changed bool) {
	before, known := a.replicas[heard.Replica]
	a.lastSeen = time.Now()
	a.replicas[heard.Replica] = replica{heard: a.lastSeen, declaration: heard.Declaration, place: heard.Place}
	return !known || !reflect.DeepEqual(before.declaration.Operations, heard.Declaration.Operations)
}

type announcement struct {
	protocol.Announcement
	deaf    bool
	replies []string
}

// New makes a Registry.
func New(link *jetstream.Link, storage jetstream.Storage, linkTimeout time.Duration, hears func() bool, logger *slog.Logger) *Registry {
	return &Registry{
		link: link, storage: storage, hears: hears, logger: logger,
		absence: max(linkTimeout*4/3, time.Second),
		agents:  map[string]*agent{}, since: time.Now(),
	}
}

// Listen starts to take heartbeats. The function that it returns waits, after the context
// has ended, for the registry to stop.
func (r *Registry) Listen(ctx context.Context) (wait func(), err error) {
	sub, err := r.link.Conn().Subscribe(r.link.Namespace().Announce("*"), func(msg *nats.Msg) { r.hear(ctx, msg) })
	if err != nil {
		return nil, fmt.Errorf("subscribe to the agents' heartbeats: %w", err)
	}
	r.work.Go(func() {
		ticker := time.NewTicker(r.absence / 8)
		defer ticker.Stop()
		for last := time.Now(); ctx.Err() == nil; last = time.Now() {
			select {
			case <-ticker.C:
				r.expire(time.Since(last) > r.absence/2 || !r.link.Conn().IsConnected() || !r.hears())
			case <-ctx.Done():
			}
		}
		_ = sub.Unsubscribe()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.stopped = true
		for _, a := range r.agents {
			if a.relay != nil {
				a.relay.Close()
			}
		}
	})
	return r.work.Wait, nil
}

// Load reads the agents that registered earlier, and may be down now.
func (r *Registry) Load(ctx context.Context) error {
	declarations, err := r.link.Declarations(ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, declaration := range declarations {
		if a := r.agent(declaration.Name); a.declaration.Name == "" {
			a.declaration = declaration
			r.changed(a)
		}
	}
	return err
}

func (r *Registry) agent(name string) *agent {
	a := r.agents[name]
	if a == nil {
		a = &agent{replicas: map[string]replica{}}
		r.agents[name] = a
	}
	return a
}

// Watch tells the watcher of every agent now, and then of each change, until the function
// that it returns is called.
func (r *Registry) Watch(w Watcher) (stop func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watchers = append(r.watchers, w)
	for _, a := range r.list() {
		w.AgentChanged(a)
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.watchers = slices.DeleteFunc(r.watchers, func(other Watcher) bool { return other == w })
	}
}

// Agents lists the registered agents by name.
func (r *Registry) Agents() []Agent {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.list()
}

func (r *Registry) list() []Agent {
	var list []Agent
	for _, a := range r.agents {
		if a.declaration.Name != "" {
			list = append(list, a.public())
		}
	}
	slices.SortFunc(list, func(a, b Agent) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

func (a *agent) public() Agent {
	public := Agent{Declaration: a.declaration, Replicas: slices.Sorted(maps.Keys(a.replicas)), LastSeen: a.lastSeen}
	versions := map[string]protocol.Declaration{}
	for name, replica := range a.replicas {
		versions[name] = replica.declaration
		if replica.declaration.Keeps != a.declaration.Keeps ||
			!reflect.DeepEqual(replica.declaration.Operations, a.declaration.Operations) {
			public.Versions = versions
		}
	}
	return public
}

// Settling reports whether an agent that is running may not be registered yet.
func (r *Registry) Settling() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range r.agents {
		if a.busy {
			return true
		}
	}
	return time.Since(r.since) < r.absence/2
}

func (r *Registry) changed(a *agent) {
	for _, w := range r.watchers {
		w.AgentChanged(a.public())
	}
}

// expire drops silent replicas. If deaf is set, this process could not receive heartbeats, so their silence proves
// nothing.
func (r *Registry) expire(deaf bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range r.agents {
		before := len(a.replicas)
		for name, replica := range a.replicas {
			if deaf {
				replica.heard = time.Now()
				a.replicas[name] = replica
			} else if time.Since(replica.heard) > r.absence {
				delete(a.replicas, name)
			}
		}
		if len(a.replicas) != before {
			r.logger.Warn("a replica of an agent has gone silent", "agent", a.declaration.Name, "replicas", len(a.replicas))
			r.changed(a)
		}
	}
}

func sender(msg *nats.Msg) string { return msg.Subject[strings.LastIndexByte(msg.Subject, '.')+1:] }

func parse(msg *nats.Msg) (protocol.Announcement, error) {
	var heard protocol.Announcement
	if err := json.Unmarshal(msg.Data, &heard); err != nil {
		return heard, fmt.Errorf("the announcement is not valid JSON: %w", err)
	}
	name := heard.Declaration.Name
	switch {
	case heard.Version != protocol.Version:
		return heard, fmt.Errorf("the announcement has version %d, and this release reads %d", heard.Version, protocol.Version)
	case name != sender(msg):
		return heard, fmt.Errorf("the announcement names agent %.80q, and its subject another", name)
	}
	return heard, cmp.Or(
		subjects.CheckAgent(name), subjects.CheckName("replica", heard.Replica), heard.Declaration.WaitForOutcome.Validate(),
	)
}

func (r *Registry) hear(ctx context.Context, msg *nats.Msg) {
	if len(msg.Data) == 0 && msg.Reply != "" {
		r.offerRelay(sender(msg), msg.Reply)
		return
	}
	heard, err := parse(msg)
	if err != nil {
		r.logger.Warn("an announcement was refused", "subject", msg.Subject, "error", err)
		r.reply(msg.Reply, protocol.Errorf(protocol.CodeInvalid, "", "%s", err))
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return
	}
	a := r.agent(heard.Declaration.Name)
	_, known := a.replicas[heard.Replica]
	a.inherit(&heard.Declaration)
	if refusal := a.checkDatabase(heard); refusal != nil && !heard.Leaving {
		r.refuse(heard, refusal, msg.Reply)
		return
	}
	for _, w := range r.watchers {
		w.AgentHeard(heard.Declaration.Name, heard.Seen)
	}
	switch deaf := msg.Header.Get(subjects.DeafHeader) != ""; {
	case heard.Leaving:
		a.left = heard.Replica
		a.queue = slices.DeleteFunc(a.queue, func(queued announcement) bool { return queued.Replica == heard.Replica })
		if known {
			delete(a.replicas, heard.Replica)
			r.changed(a)
		}
		return
	case deaf:
		// A replica that cannot read counts as silent, so it expires if it was online.
		if msg.Reply != "" {
			r.enqueue(ctx, a, announcement{Announcement: heard, deaf: true}, msg.Reply)
		}
		return
	case known:
		if a.note(heard) {
			r.changed(a)
		}
		if msg.Reply == "" && !a.redeclares(heard) {
			return
		}
	}
	r.enqueue(ctx, a, announcement{Announcement: heard}, msg.Reply)
}

// redeclares reports whether the announcement replaces the stored declaration. While replicas differ, as in a
// rolling upgrade, the declaration of the replica that started last wins.
func (a *agent) redeclares(heard protocol.Announcement) bool {
	_, rivalAlive := a.replicas[a.declaredBy]
	return (!rivalAlive || heard.Replica >= a.declaredBy) && !reflect.DeepEqual(a.declaration, heard.Declaration)
}
