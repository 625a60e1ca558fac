// Package peers spreads shards over the coordinators that are alive. Heartbeats act as
// leases: they only make takeover quick and quiet. If two coordinators disagree, the
// journal's fence settles it.
package peers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"
)

// Group is one coordinator's view of all coordinators. It is safe for concurrent use.
type Group struct {
	conn    *nats.Conn
	subject string
	lease   time.Duration
	name    string

	mu    sync.Mutex
	own   beat
	peers map[string]peer
	// hearing is the time since which this coordinator has received its own heartbeats without a gap. Only during
	// that time does another coordinator's silence mean anything. echo is when it last received one of its own.
	hearing, echo time.Time
	changed       chan struct{}
}

type beat struct {
	// Name is a UUIDv7, so names sort in the order in which the coordinators started.
	Name string `json:"name"`
	// Owns has the sequence of the claim of each shard that is owned.
	Owns map[int]uint64 `json:"owns,omitempty"`
	// Follows has the shards that could be taken over at once.
	Follows map[int]bool `json:"follows,omitempty"`
	Leaving bool         `json:"leaving,omitempty"`
}

type peer struct {
	beat
	heard time.Time
}

// New makes a Group.
func New(conn *nats.Conn, subject string, lease time.Duration) *Group {
	name := uuid.Must(uuid.NewV7()).String()
	return &Group{
		conn: conn, subject: subject, lease: lease, name: name, peers: map[string]peer{},
		own: beat{Name: name, Owns: map[int]uint64{}, Follows: map[int]bool{}}, changed: make(chan struct{}),
	}
}

// Name returns this coordinator's name.
func (g *Group) Name() string { return g.name }

// Join starts the heartbeats. The function that it returns waits, after the context has
// ended, for them to stop.
func (g *Group) Join(ctx context.Context) (wait func(), err error) {
	// If no other coordinator is subscribed, there is no need to listen for a whole lease.
	probe, cancel := context.WithTimeout(ctx, g.lease/8)
	_, err = g.conn.RequestWithContext(probe, g.subject, nil)
	cancel()
	if errors.Is(err, nats.ErrNoResponders) {
		g.mu.Lock()
		g.hearing, g.echo = time.Now().Add(-g.lease), time.Now()
		g.mu.Unlock()
	}
	sub, err := g.conn.Subscribe(g.subject, g.hear)
	if err != nil {
		return nil, fmt.Errorf("subscribe to the coordinators' heartbeats: %w", err)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		ticker := time.NewTicker(g.lease / 8)
		defer ticker.Stop()
		for ctx.Err() == nil {
			g.update(func(*beat) {})
			select {
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
		_ = sub.Unsubscribe()
	}()
	return func() { <-done }, nil
}

func (g *Group) hear(msg *nats.Msg) {
	var heard beat
	if json.Unmarshal(msg.Data, &heard) != nil || heard.Name == "" {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	if heard.Name == g.name {
		if now.Sub(g.echo) > g.lease/2 {
			g.hearing = now
		}
		g.echo = now
		maps.DeleteFunc(g.peers, func(_ string, p peer) bool { return now.Sub(p.heard) > g.lease })
	} else {
		g.peers[heard.Name] = peer{beat: heard, heard: now}
	}
	close(g.changed)
	g.changed = make(chan struct{})
}

// Changed returns a channel that is closed at the next heartbeat of any coordinator.
func (g *Group) Changed() <-chan struct{} {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.changed
}

func (g *Group) update(change func(*beat)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change(&g.own)
	if data, err := json.Marshal(g.own); err == nil && g.conn.IsConnected() {
		_ = g.conn.Publish(g.subject, data)
	}
}

// Follow says whether this coordinator has caught up with the shard's journal.
func (g *Group) Follow(shard int, caughtUp bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.own.Follows[shard] = caughtUp
}

// Own announces a claim.
func (g *Group) Own(shard int, claim uint64) { g.update(func(b *beat) { b.Owns[shard] = claim }) }

// Release announces that this coordinator neither owns nor follows the shard.
func (g *Group) Release(shard int) {
	g.update(func(b *beat) {
		delete(b.Owns, shard)
		delete(b.Follows, shard)
	})
}

// Leave says that this coordinator will claim nothing more.
func (g *Group) Leave() { g.update(func(b *beat) { b.Leaving = true }) }

// View is what the heartbeats say of one shard.
type View struct {
	// Rival is the latest claim of any other live owner, or zero.
	Rival uint64
	// Preferred says that this coordinator should own the shard, and Outranked that
	// another one should.
	Preferred, Outranked bool
	// Settled says that this coordinator has listened for a whole lease.
	Settled bool
}

// LinkHealth returns when this coordinator last received one of its own heartbeats, and since when it has received
// them without a gap.
func (g *Group) LinkHealth() (latest, since time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.echo, g.hearing
}

// View returns the view of a shard.
func (g *Group) View(shard int) View {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	view := View{Settled: now.Sub(g.echo) <= g.lease/2 && now.Sub(g.hearing) >= g.lease}
	var candidates []string
	consider := func(b beat) {
		if (b.Follows[shard] || b.Owns[shard] > 0) && !b.Leaving {
			candidates = append(candidates, b.Name)
		}
	}
	consider(g.own)
	for _, p := range g.peers {
		if now.Sub(p.heard) <= g.lease {
			consider(p.beat)
			view.Rival = max(view.Rival, p.Owns[shard])
		}
	}
	slices.Sort(candidates)
	if len(candidates) > 0 {
		view.Preferred = candidates[shard%len(candidates)] == g.name
		view.Outranked = !view.Preferred
	}
	return view
}
