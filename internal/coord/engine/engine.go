// Package engine is the state machine of one shard. It has no goroutine, clock, random source or
// network, so the coordinator and the simulator drive the same code.
//
// This package is the router: it takes requests, records and the time, and hands each to the right machine. It also
// issues watermarks, which concern all the machines. Each of its subpackages imports only those below it in this list:
//
//	saga      sagas and their steps
//	twophase  two-phase commit, with conversations, trees and last agents
//	job       restartable series of transactions
//	kernel    the outbox and its gate, timers, attempts' names, the agents, recovery
//	format    the journal's entries as they are stored
//
// A machine reaches a machine above it through a small interface, or by a wake-up that the kernel queues until the
// input has been handled. So no machine is entered again while it runs. The folder testdata has scripts of the
// protocol, each with a transcript of its records and entries.
//
// A driver has these duties, in this order:
//
//  1. Make an Engine, and pass the stored entries to [Engine.Replay], starting at the checkpoint that [format.Live] gave.
//     Add to the archive the entries of the transactions that finished within the retention time.
//  2. Append [Engine.Claim] directly after the last entry that was read, and replay the claim too.
//  3. Pass every registered agent to [Engine.SetAgent] and [Engine.SetVersions], and call [Engine.Lead].
//  4. Ask the agents what they have seen of the journal. Pass each answer to [Engine.Witness], and then call
//     [Engine.Heard].
//  5. Pass on requests, records, changes of the agents, and the state of the store and the link. Call [Engine.Tick] at
//     [Engine.Deadline]. Let one input run at a time. Hold back a request for which [Engine.Knows] is false
//     while agents are still registering.
//  6. After each input, call [Engine.Take]. Append the entries in order, each append naming the sequence
//     that it expects. Carry out the effects, which [kernel.Effect] lists. A record for
//     [protocol.Publisher] has a transaction's messages: publish them, and answer as an agent would.
//  7. When entries are acknowledged, add the finished ones to the archive, and then call [Engine.Durable].
//  8. Pass all entries to a [format.Live], and pass the subjects that it finds overdue to [Engine.Rewrite]. Trim the
//     journal only below the checkpoint, and keep finished entries for the retention time.
//  9. Drop the Engine when an append is refused, as another owner has claimed the shard, or when the archive
//     cannot be read.
//
// The engine holds back every effect that depends on an entry until that entry is durable, so a driver never needs to
// order effects against appends.
package engine

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/saga"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/twophase"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Engine is the state of one shard. It is not safe for concurrent use.
type Engine struct {
	k            *kernel.Kernel
	jobs         *job.Machine
	transactions *twophase.Machine
	sagas        *saga.Machine
	sweeper      sweeper
}

// New returns the engine of an empty shard.
func New(config kernel.Config, archive kernel.Archive) *Engine {
	e := &Engine{}
	e.k = kernel.New(config, archive, router{e})
	e.jobs = job.New(e.k)
	e.transactions = twophase.New(e.k, e.jobs)
	e.sagas = saga.New(e.k, e.jobs, e.transactions)
	e.sweeper = sweeper{timer: e.k.NewTimer(e.runSweeper), agents: map[string]*sweepState{}}
	return e
}

// Lead starts an owner's term. The owner's claim must be the last entry that was replayed.
func (e *Engine) Lead(now time.Time) {
	e.k.Now = now
	e.k.Lead()
	e.jobs.Recover()
	// Sagas recover first, because a step's span is the parent of the span of the step's transaction.
	e.sagas.Recover()
	e.transactions.Recover()
	for _, a := range e.k.Agents() {
		e.k.Reinstate(a)
	}
	e.sweeper.timer.Set(now.Add(e.k.Config.SweepEvery))
	e.k.RunQueue()
}

// Receive handles a record from an agent. The driver takes the agent's name from
// the subject, so that an agent can speak only for itself.
func (e *Engine) Receive(now time.Time, agent string, r *protocol.Record) {
	e.k.Now = now
	if e.k.PausedForSpace() {
		return
	}
	defer e.k.RunQueue()
	if r.Journal != e.k.Journal() || r.Shard != e.k.Config.Shard {
		e.transactions.ReceiveForeign(agent, r)
		return
	}
	if r.Position.Epoch != "" {
		e.k.CheckPosition("agent "+agent, r.Position)
	}
	if r.Answers == protocol.KindSweep {
		e.receiveSwept(agent, r)
	} else if s := e.sagas.ByAttempt(r.Attempt); s != nil {
		s.Receive(agent, r)
	} else {
		e.transactions.Receive(agent, r)
	}
}

// Tick runs the timers that are due.
func (e *Engine) Tick(now time.Time) {
	e.k.Now = now
	if !e.k.PausedForSpace() {
		e.k.RunTimers()
	}
}

// Deadline returns when Tick is due next, or the zero time if nothing is due.
func (e *Engine) Deadline() time.Time {
	if e.k.PausedForSpace() {
		return time.Time{}
	}
	return e.k.Deadline()
}

// Take returns and clears the output.
func (e *Engine) Take() kernel.Output { return e.k.Take() }

// DurableBytes returns how many of the admitted bytes are already stored. A driver calls it just before it reads the
// store's usage, and passes the value on in [kernel.Store].
func (e *Engine) DurableBytes() int64 { return e.k.DurableBytes() }

// SetStore records a new reading of the space in the store.
func (e *Engine) SetStore(store kernel.Store) { e.k.SetStore(store) }

// SetLinkHealth records the state of the driver's own link to NATS. If a driver never calls it, leases also run while
// the link is down.
func (e *Engine) SetLinkHealth(health kernel.LinkHealth) { e.k.SetLinkHealth(health) }

// InFlight reports whether a transaction is about to finish without outside help, so that
// an owner who wants to stop should wait for it.
func (e *Engine) InFlight(now time.Time) bool {
	e.k.Now = now
	return e.transactions.InFlight()
}

// SkipTo sets how far the clock of sagas is ahead of the real time. Sleeps, deadlines and delays go by that clock. It
// is meant for tests.
func (e *Engine) SkipTo(now time.Time, ahead time.Duration) {
	e.k.Now = now
	e.sagas.SkipTo(ahead)
	e.k.RunQueue()
}

// NextWake returns how far the clock of sagas must move to wake a saga, or zero if no saga waits for a time. Busy says
// that an agent or the journal is still at work for a saga.
func (e *Engine) NextWake() (in time.Duration, busy bool) { return e.sagas.NextWake() }
