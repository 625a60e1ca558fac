package engine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Config has the settings of an Engine. A zero field takes its default.
type Config struct {
	// Shard is this one of Shards.
	Shard, Shards int
	// LinkTimeout is how long an answer may take before its link counts as failed.
	LinkTimeout time.Duration
	// Retention is how long the archive answers for a finished transaction.
	Retention time.Duration
	// SweepEvery is the time between watermarks, and how far they lag.
	SweepEvery time.Duration
	// CheckpointEvery is the least number of entries between checkpoints.
	CheckpointEvery int
	// MaxUnfinished bounds what is held in memory, and MaxPerAgent the two-phase
	// transactions of one agent within that.
	MaxUnfinished int
	MaxPerAgent   int
	// StepWindow bounds the steps that one agent has been sent and has not answered.
	StepWindow int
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
	c.CheckpointEvery = cmp.Or(c.CheckpointEvery, 20_000)
	c.MaxUnfinished = cmp.Or(c.MaxUnfinished, DefaultMaxUnfinished)
	c.MaxPerAgent = cmp.Or(c.MaxPerAgent, min(DefaultMaxPerAgent, max(1, c.MaxUnfinished/2)))
	c.StepWindow = cmp.Or(c.StepWindow, 1024)
	c.Shards = max(c.Shards, c.Shard+1)
	return c
}

// Engine is the state of one shard. It is not safe for concurrent use.
type Engine struct {
	config  Config
	archive Archive
	now     time.Time

	history history
	// attempts has every transaction in memory, and ids those that own their id.
	attempts map[string]*Tx
	ids      map[string]*Tx
	// sagas has the sagas by attempt, and sagaIDs by id.
	sagas, sagaIDs map[string]*Saga
	publisher      agentState
	jobs           map[string]*Job
	agents         map[string]*agentState

	outbox     outbox
	timers     timers
	names      attemptNames
	checkpoint checkpointer
	upkeep     upkeep
	hearing    hearing
	refusals   refusals
	notices    map[noticeKey]*noticeState
	outcomes   map[protocol.Outcome]uint64
	ledSince   time.Time
	storeFull  string
}

// New makes the engine of an empty shard.
func New(config Config, archive Archive) *Engine {
	return &Engine{
		config:   config.withDefaults(),
		archive:  archive,
		attempts: map[string]*Tx{},
		ids:      map[string]*Tx{},
		sagas:    map[string]*Saga{},
		sagaIDs:  map[string]*Saga{},
		jobs:     map[string]*Job{},
		agents:   map[string]*agentState{},
		notices:  map[noticeKey]*noticeState{},
		outcomes: map[protocol.Outcome]uint64{},
	}
}

// Lead starts the work of an owner, whose claim was the last entry replayed.
func (e *Engine) Lead(now time.Time) {
	e.now, e.ledSince = now, now
	e.outbox.position = e.history.latest()
	e.names.start(e.outbox.position.Epoch, e.history.Floor)
	e.checkpoint.last = now
	for _, name := range slices.Sorted(maps.Keys(e.jobs)) {
		e.recoverJob(e.jobs[name])
	}
	recovered := e.transactions()
	for _, t := range recovered {
		e.recover(t)
	}
	for _, t := range recovered {
		e.advance(t)
	}
	for _, s := range e.sortedSagas() {
		e.recoverSaga(s)
		e.advanceSaga(s)
	}
	e.startHearing()
	e.timers.set(&e.upkeep, now.Add(e.config.SweepEvery))
}

// Request handles a request whose response goes to reply.
func (e *Engine) Request(now time.Time, request *protocol.Request, reply string) {
	e.now = now
	c := caller{Request: request, reply: reply}
	if e.PutsOff(request) {
		return
	}
	handle := handlerOf(request.Verb)
	if handle == nil {
		e.refuse(c, protocol.Errorf(protocol.CodeInvalid, "", "unknown verb %.40q", request.Verb))
		return
	}
	if err := handle(e, c); err != nil {
		e.refuse(c, err)
	}
}

func handlerOf(verb protocol.Verb) func(*Engine, caller) error {
	switch verb {
	case protocol.VerbSubmit:
		return (*Engine).submit
	case protocol.VerbCheck:
		return (*Engine).check
	case protocol.VerbLookup, protocol.VerbAwait:
		return (*Engine).lookup
	case protocol.VerbBegin:
		return (*Engine).begin
	case protocol.VerbCall:
		return inConversation((*Engine).call)
	case protocol.VerbKeepAlive:
		return inConversation((*Engine).keepAlive)
	case protocol.VerbRequireRollback:
		return inConversation((*Engine).requireRollback)
	case protocol.VerbIdle:
		return inConversation((*Engine).idle)
	case protocol.VerbPrepare:
		return inConversation((*Engine).prepareSubordinate)
	case protocol.VerbCommit:
		return inConversation((*Engine).commit)
	case protocol.VerbRollback:
		return inConversation((*Engine).rollback)
	case protocol.VerbReport:
		return inConversation((*Engine).report)
	case protocol.VerbRelease:
		return (*Engine).release
	case protocol.VerbCancel:
		return onSaga((*Engine).cancel)
	case protocol.VerbRetry:
		return onSaga((*Engine).retry)
	case protocol.VerbNotDone:
		return onSaga((*Engine).markNotDone)
	case protocol.VerbAnswer:
		return (*Engine).answerStep
	case protocol.VerbJobOpen:
		return inJob((*Engine).openJob)
	case protocol.VerbJobKeepAlive:
		return inJob((*Engine).keepJobAlive)
	case protocol.VerbJobNotify:
		return inJob((*Engine).notifyJob)
	case protocol.VerbJobEnd:
		return inJob((*Engine).endJob)
	case protocol.VerbJobStatus:
		return inJob((*Engine).jobStatus)
	case protocol.VerbJobCommits:
		return inJob((*Engine).jobCommits)
	case protocol.VerbJobDone:
		return inJob((*Engine).jobDone)
	case protocol.VerbForgetJob:
		return inJob((*Engine).forgetJob)
	case protocol.VerbForce:
		return byOperator((*Engine).force)
	case protocol.VerbCancelResync:
		return byOperator((*Engine).cancelResync)
	case protocol.VerbForget:
		return byOperator((*Engine).forget)
	case protocol.VerbAcceptJournal:
		return (*Engine).acceptJournal
	}
	return nil
}

// Tick runs the timers that are due.
func (e *Engine) Tick(now time.Time) {
	e.now = now
	for due := e.timers.pop(now); due != nil; due = e.timers.pop(now) {
		due.wake(e)
	}
}

// Deadline is when Tick is due next.
func (e *Engine) Deadline() time.Time { return e.timers.next() }

// SetStoreFull stops admission for the reason given, or resumes it for none.
func (e *Engine) SetStoreFull(reason string) { e.storeFull = reason }

// Holds reports whether a transaction in memory owns the id.
func (e *Engine) Holds(id string) bool { return e.ids[id] != nil || e.sagaIDs[id] != nil }

// TakesWork reports whether the work in a request is new, and not that of a request that is repeated.
func (e *Engine) TakesWork(request *protocol.Request) bool {
	if request.Verb != protocol.VerbSubmit && request.Verb != protocol.VerbCheck {
		t := cmp.Or(e.attempts[request.Attempt], e.ids[request.ID])
		return t != nil && t.isOpen()
	}
	_, archived := e.archive.ByID(request.Transaction.ID)
	return !archived && !e.Holds(request.Transaction.ID)
}

// InFlight reports whether a transaction is about to finish without outside help, so that
// an owner who wants to stop should wait for it.
func (e *Engine) InFlight(now time.Time) bool {
	for _, t := range e.attempts {
		awaited := slices.ContainsFunc(t.Branches, func(b *Branch) bool {
			return b.link.kind != "" && e.isOnline(b.Agent) && now.Sub(b.link.since) < e.config.LinkTimeout
		})
		if awaited || (t.State == protocol.StateActive && !t.Idle && !t.recovered) {
			return true
		}
	}
	return false
}

// transactions lists those in memory from oldest to newest. Map order would make
// a simulation differ between runs.
func (e *Engine) transactions() []*Tx {
	return slices.SortedFunc(maps.Values(e.attempts), func(a, b *Tx) int { return cmp.Compare(a.Attempt, b.Attempt) })
}
