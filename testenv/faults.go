package testenv

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
)

// Point is a place between two phases of the protocol.
type Point string

// The points in a coordinator.
const (
	// VoteReceived and AckReceived are when a vote or an acknowledgement has arrived, and is not yet handled.
	VoteReceived = Point(fault.VoteReceived)
	AckReceived  = Point(fault.AckReceived)
	// BeforeDecision and AfterDecision surround the journal append of a decision.
	BeforeDecision = Point(fault.BeforeDecision)
	AfterDecision  = Point(fault.AfterDecision)
	// BeforeHandoff and AfterHandoff surround the journal append of a last-agent handoff.
	BeforeHandoff = Point(fault.BeforeHandoff)
	AfterHandoff  = Point(fault.AfterHandoff)
	// BeforeStart and AfterStart surround the journal append with which a saga starts.
	BeforeStart = Point(fault.BeforeStart)
	AfterStart  = Point(fault.AfterStart)
	// BeforeFinish is before the journal append that ends a transaction.
	BeforeFinish = Point(fault.BeforeFinish)
)

// The points in an agent.
const (
	// BeforePrepare is when the work is done. AfterPrepare is when it is prepared, and the vote
	// is not yet sent.
	BeforePrepare = Point(fault.BeforePrepare)
	AfterPrepare  = Point(fault.AfterPrepare)
	// BeforeCommit and AfterCommit surround the commit of a prepared branch, a last agent or a step.
	BeforeCommit = Point(fault.BeforeCommit)
	AfterCommit  = Point(fault.AfterCommit)
	// BeforeRollback and AfterRollback surround a rollback or a compensation.
	BeforeRollback = Point(fault.BeforeRollback)
	AfterRollback  = Point(fault.AfterRollback)
	// AfterTurn is when a saga's function has run, and its answer is not yet sent.
	AfterTurn = Point(fault.AfterTurn)
)

// Participant is a coordinator, or one replica of an agent. Its methods may be called from
// any goroutine.
type Participant struct {
	env *Env
	rig *rig.Participant
}

// Coordinator returns the coordinator that New started.
func (e *Env) Coordinator() *Participant { return &Participant{env: e, rig: e.rig.Coordinator} }

// StartCoordinator starts another coordinator, with an empty index. It stands by, or takes a share of
// the shards. StartCoordinator does not wait until the coordinator is ready.
func (e *Env) StartCoordinator() *Participant {
	e.t.Helper()
	p, err := e.rig.AddCoordinator()
	if err != nil {
		e.t.Fatalf("testenv: %v", err)
	}
	return &Participant{env: e, rig: p}
}

// Participant returns the first replica of an agent.
func (e *Env) Participant(agent string) *Participant {
	e.t.Helper()
	replicas := e.Replicas(agent)
	if len(replicas) == 0 {
		e.t.Fatalf("testenv: no agent %q was started", agent)
	}
	return replicas[0]
}

// Replicas returns the replicas of an agent, in the order in which they were started.
func (e *Env) Replicas(agent string) []*Participant {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.agents[agent])
}

// Cut drops all messages to and from the participant until Heal. As in a network partition, neither side gets an error.
func (p *Participant) Cut() { p.rig.Cut() }

// CutAt cuts the link the next time that the participant reaches the point, and then closes
// the returned channel. The participant keeps running.
func (p *Participant) CutAt(point Point) <-chan struct{} {
	return p.rig.Trap(fault.Point(point), false)
}

// Heal restores the link.
func (p *Participant) Heal() { p.rig.Heal() }

// Crash stops the participant as kill -9 would: it sends nothing more, and keeps only what it
// had stored.
func (p *Participant) Crash() { p.env.check(p.rig.Crash()) }

// CrashAt crashes the participant the next time that it reaches the point, and then closes the
// returned channel.
func (p *Participant) CrashAt(point Point) <-chan struct{} {
	return p.rig.Trap(fault.Point(point), true)
}

// Stop stops the participant as SIGTERM would, and waits for it to drain.
func (p *Participant) Stop() { p.env.check(p.rig.Stop()) }

// Restart stops the participant if it is running, and starts it again. Restart does not wait until the
// participant is ready, because calls that need the participant wait for it.
func (p *Participant) Restart() { p.env.check(p.rig.Start()) }

// Ready returns nil if the participant can serve, and otherwise the reason why it cannot.
func (p *Participant) Ready() error { return p.rig.Ready() }

// StopNATS stops the NATS server, until StartNATS.
func (e *Env) StopNATS() { e.rig.StopNATS() }

// StoreDir returns the folder in which the NATS server keeps its streams. Stop the server before you copy or change the folder.
func (e *Env) StoreDir() string { return e.rig.StoreDir() }

// StartNATS starts the NATS server again, with what it had stored.
func (e *Env) StartNATS() { e.check(e.rig.StartNATS()) }

// Initiator is a client that can be made to fail.
type Initiator struct {
	*coordinator.Client
	rig rig.Initiator
}

// AddInitiator connects another client, on a link of its own.
func (e *Env) AddInitiator() *Initiator {
	e.t.Helper()
	i, err := e.rig.AddInitiator()
	if err != nil {
		e.t.Fatalf("testenv: %v", err)
	}
	return &Initiator{Client: i.Client, rig: i}
}

// Cut drops all messages to and from the initiator until Heal.
func (i *Initiator) Cut() { i.rig.Cut() }

// Heal restores the link.
func (i *Initiator) Heal() { i.rig.Heal() }

// Crash ends the initiator as kill -9 would. Its conversations and jobs are left open.
func (i *Initiator) Crash() { i.rig.Crash() }
