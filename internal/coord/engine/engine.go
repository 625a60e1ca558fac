// Package engine is the state machine of one shard. It has no goroutine, clock, random source or
// network, so the coordinator and the simulator drive the same code.
//
// This package is the router: it takes requests, records and the time, and hands each to a machine. It
// also issues watermarks, which concern them all. The packages below it import
// each other only downwards in this list:
//
//	saga      sagas and their steps
//	twophase  two-phase commit, with conversations, trees and last agents
//	job       restartable series of transactions
//	kernel    the outbox and its gate, timers, attempts' names, the agents, recovery
//	format    the journal's entries as they are stored
//
// A machine reaches one above it through a small interface, or by a wake-up that the kernel queues until
// the input has been handled. So none is entered again while it runs. The folder testdata has scripts of the
// protocol, each with a transcript of its records and entries.
//
// A driver has these duties, in this order:
//
//  1. Make an Engine, and pass every stored entry, from where [format.Live] said a replay must start, to [Engine.Replay].
//     Give the archive the finished entries of the retention time.
//  2. Append [Engine.Claim] at the sequence that it has read up to, and replay that too.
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
//  8. Pass all entries to a [format.Live], and what that finds overdue to [Engine.Rewrite]. Trim the journal
//     only below where a replay must start, and keep finished entries for the retention time.
//  9. Drop the Engine when an append is refused, as another owner has claimed the shard, or when the archive
//     cannot be read.
//
// The engine holds back every effect that depends on an entry until that entry is durable, so a driver
// never needs to order one against the other.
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
	upkeep       upkeep
}

// New makes the engine of an empty shard.
func New(config kernel.Config, archive kernel.Archive) *Engine {
	e := &Engine{}
	e.k = kernel.New(config, archive, router{e})
	e.jobs = job.New(e.k)
	e.transactions = twophase.New(e.k, e.jobs)
	e.sagas = saga.New(e.k, e.jobs, e.transactions)
	e.upkeep = upkeep{timer: e.k.NewTimer(e.keepUp), agents: map[string]*sweeping{}}
	return e
}

// Lead starts the work of an owner, whose claim was the last entry replayed.
func (e *Engine) Lead(now time.Time) {
	e.k.Now = now
	e.k.Lead()
	e.jobs.Recover()
	// A step's span is the parent of its transaction's.
	e.sagas.Recover()
	e.transactions.Recover()
	for _, a := range e.k.Agents() {
		e.k.Reinstate(a)
	}
	e.upkeep.timer.Set(now.Add(e.k.Config.SweepEvery))
	e.k.RunQueue()
}

// Receive handles a record from an agent. The driver takes the agent's name from
// the subject, so that an agent can speak only for itself.
func (e *Engine) Receive(now time.Time, agent string, r *protocol.Record) {
	if e.k.Now = now; e.k.PausedForSpace() {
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
	if e.k.Now = now; !e.k.PausedForSpace() {
		e.k.RunTimers()
	}
}

// Deadline is when Tick is due next, or zero.
func (e *Engine) Deadline() time.Time {
	if e.k.PausedForSpace() {
		return time.Time{}
	}
	return e.k.Deadline()
}

// Take returns and clears the output.
func (e *Engine) Take() kernel.Output { return e.k.Take() }

// DurableBytes gives a mark for [kernel.Store], to be taken before the store is read.
func (e *Engine) DurableBytes() int64 { return e.k.DurableBytes() }

// SetStore says how much room there is.
func (e *Engine) SetStore(store kernel.Store) { e.k.SetStore(store) }

// SetLinkHealth says how the driver's own link has fared. Without it, all time counts against leases.
func (e *Engine) SetLinkHealth(health kernel.LinkHealth) { e.k.SetLinkHealth(health) }

// InFlight reports whether a transaction is about to finish without outside help, so that
// an owner who wants to stop should wait for it.
func (e *Engine) InFlight(now time.Time) bool {
	e.k.Now = now
	return e.transactions.InFlight()
}

// SkipTo puts the clock of sagas' sleeps, deadlines and delays so far ahead of the time, for a test.
func (e *Engine) SkipTo(now time.Time, ahead time.Duration) {
	e.k.Now = now
	e.sagas.SkipTo(ahead)
	e.k.RunQueue()
}

// NextWake says how far the clock of sagas must move on to wake one, or zero. Busy says that an agent is at work.
func (e *Engine) NextWake() (in time.Duration, busy bool) { return e.sagas.NextWake() }
