// Package kernel has what the engine's state machines share. It imports none of them.
//
// The outbox numbers the journal's entries, and holds each effect behind a gate until the entry that the effect
// depends on is durable. Timers wake a transaction, a saga or a job, either at a given time or as soon as the present
// input has been handled. The kernel also names attempts, admits new work and tracks the registered agents.
//
// A journal may have been restored from an older copy. A new owner therefore starts with a short recovery window, in
// which the agents report the positions of the journal that they have seen. The owner compares those positions with
// the journal's history of claims, and only then acts on the absence of an entry.
package kernel

import (
	"cmp"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Config has the settings of an Engine. A zero field takes its default.
type Config struct {
	// Shard is the number of this shard, counted from zero. Shards is the number of shards.
	Shard, Shards int
	// LinkTimeout is how long an answer may take before its link counts as failed.
	LinkTimeout time.Duration
	// Retention is how long the archive answers for a finished transaction.
	Retention time.Duration
	// SweepEvery is the time between watermarks, and also how far a watermark lags behind the clock.
	SweepEvery time.Duration
	// MaxUnfinished bounds the transactions and sagas in memory. Among those, MaxPerAgent bounds the two-phase
	// transactions of one agent.
	MaxUnfinished int
	MaxPerAgent   int
	// StepWindow bounds the steps that one agent has been sent and has not answered.
	StepWindow int
	// HideArguments keeps all arguments out of results.
	HideArguments bool
}

// The defaults of Config.
const (
	DefaultLinkTimeout   = 3 * time.Second
	DefaultRetention     = 24 * time.Hour
	DefaultSweepEvery    = 30 * time.Second
	DefaultMaxUnfinished = 250_000
	DefaultMaxPerAgent   = 10_000
)

func (c Config) withDefaults() Config {
	c.LinkTimeout = cmp.Or(c.LinkTimeout, DefaultLinkTimeout)
	c.Retention = cmp.Or(c.Retention, DefaultRetention)
	c.SweepEvery = cmp.Or(c.SweepEvery, min(DefaultSweepEvery, c.Retention/4))
	c.MaxUnfinished = cmp.Or(c.MaxUnfinished, DefaultMaxUnfinished)
	c.MaxPerAgent = cmp.Or(c.MaxPerAgent, min(DefaultMaxPerAgent, max(1, c.MaxUnfinished/2)))
	c.StepWindow = cmp.Or(c.StepWindow, 1024)
	c.Shards = max(c.Shards, c.Shard+1)
	return c
}

// Router is how the kernel calls the package above the machines. The kernel calls it only from queued wake-ups.
type Router interface {
	// Handle takes a request that a machine has passed to Requeue.
	Handle(c Caller)
	// WakeAll queues a wake-up for every transaction and saga.
	WakeAll()
}

// Kernel is what the machines of one shard share. It is not safe for concurrent use.
type Kernel struct {
	Config  Config
	Archive Archive
	// Now is the time of the input that is being handled.
	Now time.Time
	// Unfinished counts the transactions and sagas in memory. Outcomes counts, by outcome, the transactions and sagas
	// that have ended under this owner.
	Unfinished int
	Outcomes   map[protocol.Outcome]uint64

	router   Router
	history  format.History
	agents   map[string]*Agent
	newest   map[string]string
	outbox   outbox
	space    space
	health   LinkHealth
	timers   timers
	queue    []*Timer
	names    attemptNames
	recovery recoveryWindow
	rejected rejections
	notices  map[noticeKey]*noticeState
	ledSince time.Time
}

// New returns the kernel of an empty shard.
func New(config Config, archive Archive, router Router) *Kernel {
	k := &Kernel{
		Config: config.withDefaults(), Archive: archive, Outcomes: map[protocol.Outcome]uint64{}, router: router,
		agents: map[string]*Agent{}, newest: map[string]string{}, notices: map[noticeKey]*noticeState{},
	}
	k.outbox.held = map[Gate][]Effect{}
	k.recovery.timer, k.rejected.timer = k.NewTimer(k.endRecoveryWindow), k.NewTimer(k.sendRejections)
	return k
}

// Lead starts an owner's term. The owner's claim must be the latest claim in the history.
func (k *Kernel) Lead() {
	k.ledSince, k.outbox.position = k.Now, k.history.Latest()
	k.names.start(k.outbox.position.Epoch, k.history.Floor)
	k.recovery.timer.Set(k.Now.Add(min(k.Config.LinkTimeout/2, longestRecoveryWindow)))
	k.endRecoveryWindowIfAllHeard()
}

// Leads reports whether Lead has been called. Until then the journal is being replayed.
func (k *Kernel) Leads() bool { return !k.ledSince.IsZero() }

// Key returns the key of a branch or a step of this shard.
func (k *Kernel) Key(attempt, branch string) protocol.BranchKey {
	return protocol.BranchKey{Journal: k.history.Journal, Shard: k.Config.Shard, Attempt: attempt, Branch: branch}
}
