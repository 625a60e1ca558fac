package chaos

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// target is something that can fail, in one way at a time.
type target struct {
	name string
	// weight is its share of the faults.
	weight   int
	harms    []harm
	turn     *sync.Mutex
	database bool
	// ours marks a coordinator, an agent or a host.
	ours bool
}

// harm is one way to fail. It calls hold while the target is down, and leaves it healed.
type harm struct {
	name  string
	apply func(ctx context.Context, hold func()) error
}

// The loss of a NATS leader stops all work for an election, so such faults are the rarer ones.
const (
	coordinatorWeight = 8
	agentWeight       = 4
	databaseWeight    = 3
	natsWeight        = 3
	linkWeight        = 2
	routeWeight       = 1
)

// processTarget takes the path that answers once the process handles signals.
func processTarget(p *proctest.Process, alivePath string, weight int) *target {
	restart := func(ctx context.Context) error {
		if err := p.Start(); err != nil {
			return err
		}
		return proctest.Until(ctx, func() error { return p.Probe(ctx, alivePath) })
	}
	kill := harm{"kill -9", func(ctx context.Context, hold func()) error {
		if !p.Running() {
			return errors.New("it had ended by itself")
		}
		p.Kill()
		hold()
		return restart(ctx)
	}}
	pause := harm{"SIGSTOP", func(_ context.Context, hold func()) error {
		if err := p.Pause(); err != nil {
			return err
		}
		hold()
		return p.Resume()
	}}
	terminate := harm{"SIGTERM", func(ctx context.Context, hold func()) error {
		if err := p.Terminate(ctx); err != nil {
			return err
		}
		hold()
		return restart(ctx)
	}}
	return &target{
		name: p.Name, weight: weight, harms: []harm{kill, kill, pause, terminate}, turn: new(sync.Mutex), ours: alivePath == "/healthz",
	}
}

func databaseTarget(b *bank) *target {
	kill := harm{"kill -9", func(ctx context.Context, hold func()) error {
		b.server.Kill()
		hold()
		return b.server.Restart(ctx)
	}}
	t := &target{name: string(b.kind), weight: databaseWeight, harms: []harm{kill}, turn: new(sync.Mutex), database: true}
	if b.kind == dbtest.Postgres {
		// The standby stops first, so that the primary has commits that it lacks.
		failOver := harm{"failover", func(ctx context.Context, hold func()) error {
			b.server.Standby().Kill()
			hold()
			// This is what a deadline or an administrator does to a commit that waits, and it makes that show.
			_, err := b.db.ExecContext(ctx, "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
			hold()
			return errors.Join(err, b.server.FailOver(ctx))
		}}
		t.harms = append(t.harms, failOver, failOver)
	}
	return t
}

func linkTarget(name string, links ...*proctest.Link) *target {
	cut := func(name string, begin func(*proctest.Link), ends ...func(*proctest.Link)) harm {
		return harm{name, func(_ context.Context, hold func()) error {
			for _, l := range links {
				begin(l)
			}
			hold()
			for _, end := range ends {
				for _, l := range links {
					end(l)
				}
			}
			return nil
		}}
	}
	reset, blackHole, heal := (*proctest.Link).Reset, (*proctest.Link).BlackHole, (*proctest.Link).Heal
	return &target{name: name, weight: linkWeight, turn: new(sync.Mutex), harms: []harm{
		cut("reset", reset, heal), cut("black hole", blackHole, heal), cut("black hole and reset", blackHole, reset, heal),
	}}
}

// routeTargets has each route, and each server's two routes. They take turns, as they share links.
func routeTargets(cluster *proctest.Cluster) (targets []*target) {
	for i, s := range cluster.Servers {
		targets = append(targets,
			linkTarget("both routes of "+s.Name, cluster.RoutesOf(i)...),
			linkTarget(fmt.Sprintf("the route that avoids %s", s.Name), cluster.Routes[i]))
	}
	for _, t := range targets {
		t.weight, t.turn = routeWeight, targets[0].turn
	}
	return targets
}
