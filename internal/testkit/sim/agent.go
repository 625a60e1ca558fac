package sim

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// agent is a database with its replicas. The one called "c" cannot prepare.
type agent struct {
	*world
	name string
	storage
	declaration protocol.Declaration
	replicas    []*replica
	// sweptInUse says that a transaction was open during the latest sweep, which leaves its marker to a later one.
	sweptInUse bool
}

// replica drives a branch machine as package replica does.
type replica struct {
	*agent
	id string
	// old says that it is of the version before the argument "bonus".
	old      bool
	resource *memory.Resource
	machine  *branch.Machine
	worker   *work.Worker[*memory.Tx]
	cancels  map[protocol.BranchKey]context.CancelFunc
	tasks    []*process
	down     bool
	// gathered has the steps that are to share a transaction.
	gathered []work.Member
}

func (w *world) newAgent(name string) *agent {
	a := &agent{world: w, name: name, declaration: protocol.Declaration{
		Name: name, Database: "database of " + name, CanPrepare: name != "c",
		Keeps: !w.chance(0.2), PresumeNothing: w.chance(0.15), WaitForOutcome: pick(w, "", protocol.WaitNo),
		Operations: map[string]protocol.Operation{
			"write":    {Compensable: true, Optional: newArguments},
			"try":      {Reserves: true, Optional: newArguments},
			"function": {Function: true},
		},
	}}
	a.storage = storage{store: memory.NewStore(), changes: map[*memory.Tx][]change{}, stranded: map[protocol.BranchKey]bool{}}
	for i := range pick(w, 1, 2) {
		a.replicas = append(a.replicas, a.newReplica(i))
	}
	return a
}

func (w *world) agent(name string) *agent { return w.agents[name[0]-'a'] }

// newReplica makes the replica with the index. The first is never old.
func (a *agent) newReplica(index int) *replica {
	r := &replica{
		agent: a, id: a.name + strconv.Itoa(a.next()), old: index > 0 && a.upgrading && a.chance(0.7),
		cancels: map[protocol.BranchKey]context.CancelFunc{},
	}
	connection, traits := a.open()
	r.resource, r.machine = connection.Resource, branch.New(r.id, linkTimeout)
	r.worker = &work.Worker[*memory.Tx]{
		Resource: connection, Traits: traits, Owner: resource.Owner{Agent: a.name}, Operation: r.operation, Replica: r.id,
	}
	return r
}

func (a *agent) alive() []string {
	var ids []string
	for _, r := range a.replicas {
		if !r.down {
			ids = append(ids, r.id)
		}
	}
	return ids
}

func (a *agent) versions() map[string]protocol.Declaration {
	if !slices.ContainsFunc(a.replicas, func(r *replica) bool { return r.old }) {
		return nil
	}
	versions := map[string]protocol.Declaration{}
	for _, r := range a.replicas {
		versions[r.id] = a.declaration
		if r.old {
			operations := map[string]protocol.Operation{"write": {}, "try": {}, "function": {Function: true}}
			versions[r.id] = protocol.Declaration{Operations: operations}
		}
	}
	return versions
}

// announce tells the owners, sooner or later, who is alive and what they have seen.
func (a *agent) announce(delay time.Duration) {
	a.after(delay, func() {
		for _, c := range a.owners() {
			c.step(func(now time.Time) {
				c.engine.SetAgent(now, a.declaration, a.alive())
				c.engine.SetVersions(a.name, a.versions())
				for _, r := range a.replicas {
					c.engine.Witness(now, r.id, r.machine.Seen())
				}
				c.engine.Heard(now, a.name)
			})
		}
	})
}

func (a *agent) rollCall() {
	a.announce(a.latency())
	for _, r := range a.replicas {
		a.transmit(func() { r.step(r.machine.Hurry) })
	}
}

func (a *agent) crashReplica(i int) {
	r := a.replicas[i]
	if r.down {
		return
	}
	a.log("replica %s crashes", r.id)
	r.down = true
	for _, p := range r.tasks {
		p.kill()
	}
	_ = r.resource.Close()
	r.worker.EndRuns()
	a.announce(a.upTo(2 * linkTimeout))
	a.after(a.upTo(pick(a.world, linkTimeout/5, 3*linkTimeout)), func() {
		a.replicas[i] = a.newReplica(i)
		a.replicas[i].tick(true)
		a.announce(a.upTo(linkTimeout / 10))
	})
}

// deliver sends a record to the replica that it names. A copy may reach any other.
func (a *agent) deliver(send *kernel.Send) {
	a.transmit(func() {
		r, record := pick(a.world, a.replicas...), send.Record
		if i := slices.IndexFunc(a.replicas, func(r *replica) bool { return r.id == send.Replica }); i >= 0 && !a.strikes(a.duplication/4) {
			r = a.replicas[i]
		}
		r.step(func(now time.Time) { r.machine.Receive(now, &record) })
	})
}

func (r *replica) step(input func(now time.Time)) {
	if r.down {
		return
	}
	input(epoch.Add(r.now))
	out := r.machine.Take()
	for _, task := range out.Start {
		ctx, cancel := context.WithCancel(context.Background())
		r.cancels[task.BranchKey] = cancel
		if r.worker.MayShare(task) {
			r.gather(ctx, task)
		} else {
			r.runAlone(ctx, task)
		}
	}
	for _, task := range out.Cancel {
		r.cancels[task.BranchKey]()
	}
	for _, record := range out.Send {
		r.fromAgent(r.name, record)
	}
}

func (r *replica) runAlone(ctx context.Context, task *protocol.Record) {
	r.do(func(p *process) {
		if task.Kind == protocol.KindTurn {
			// A function has a real goroutine, so a turn that is cut short would race with the simulation.
			ctx = context.WithoutCancel(ctx)
		}
		report := r.worker.Do(ctx, task)
		if !task.Kind.Known() || task.Kind == protocol.KindWatermark || task.Kind == protocol.KindNoted {
			report.Reply = protocol.Record{}
		}
		if !p.dead {
			r.step(func(now time.Time) { r.machine.Done(now, task.BranchKey, report) })
		}
	})
}

// gather holds a step back for a while, so that others come to share its transaction.
func (r *replica) gather(ctx context.Context, task *protocol.Record) {
	r.gathered = append(r.gathered, work.Member{Context: ctx, Record: task, Done: func(report *branch.Report) {
		switch {
		case r.down:
		case report == nil:
			r.runAlone(ctx, task)
		default:
			r.marks["a step that has shared a transaction"]++
			r.step(func(now time.Time) { r.machine.Done(now, task.BranchKey, *report) })
		}
	}})
	if len(r.gathered) == 1 {
		r.do(func(p *process) {
			if p.sleep(r.upTo(linkTimeout / 2)) {
				members := r.gathered
				r.gathered = nil
				r.worker.Share(context.Background(), members)
			}
		})
	}
}

func (r *replica) do(body func(p *process)) {
	r.tasks = append(slices.DeleteFunc(r.tasks, func(p *process) bool { return p.done }), r.spawn(body))
}

func (r *replica) tick(scan bool) {
	r.step(r.machine.Tick)
	if scan && !r.down {
		r.do(func(*process) {
			if found, err := r.worker.Scan(context.Background()); err == nil {
				r.step(func(now time.Time) { r.machine.Scanned(now, found.Peers(), found.Forced) })
				r.worker.CompleteCommits(context.Background(), found)
			}
		})
	}
}

func (r *replica) force(outcome protocol.Outcome) {
	r.do(func(*process) {
		if found, _ := r.worker.Scan(context.Background()); len(found.InDoubt) > 0 {
			r.log("an operator forces %s at %s to be %s", found.InDoubt[0].Key.Attempt, r.name, outcome)
			_, _ = r.worker.Force(context.Background(), found.InDoubt[0].Key, &protocol.Forced{Outcome: outcome, By: "ops"})
		}
	})
}
