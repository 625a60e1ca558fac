package shard

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// owner is one term of ownership, from a claim to its loss or release.
type owner struct {
	*Shard
	journal *jetstream.Journal
	writer  *jetstream.Writer
	fault   fault.Hook
	// claim is the frame that began the term.
	claim jetstream.JournalFrame

	// term is cancelled when the term ends, and its cause says why. It outlasts Run's context by the time that draining
	// takes.
	term context.Context //nolint:containedctx // Work starts from NATS callbacks.
	end  context.CancelCauseFunc
	work sync.WaitGroup
	// appendNow wakes the journal's writer. reads is a semaphore that bounds the goroutines started by read.
	appendNow chan struct{}
	reads     chan struct{}
	publisher publisher
	events    eventBuffer
	monitor   usageMonitor
	// liveLock guards live, which already includes the frame that is being appended.
	liveLock sync.Mutex
	live     *format.Live

	// lock guards the engine and all the fields below.
	lock    sync.Mutex
	engine  *engine.Engine
	metrics *telemetry.Metrics
	// usage is the latest reading of JetStream's fullest limit.
	usage  jetstream.Usage
	spans  *telemetry.Spans
	agents map[string]*agentLink
	// pending has the entries that wait for the journal's writer.
	pending []*format.Entry
	// stored counts the entries of this term that are durable, and unstored counts the entries that are not durable
	// yet.
	stored   uint64
	unstored int
	urgent   bool
	early    []earlyRequest
	// appending is when the append in flight began, or zero if there is none.
	appending  time.Time
	checkpoint uint64
	timer      *time.Timer
	timerAt    time.Time
	leading    bool
	draining   bool
}

var errReleased = errors.New("released")

func newOwner(ctx context.Context, s *Shard, r *replayer, claim jetstream.JournalFrame) *owner {
	o := &owner{
		Shard: s, journal: r.journal, writer: s.Link.NewWriter(), fault: fault.From(ctx), claim: claim,
		appendNow: make(chan struct{}, 1), reads: make(chan struct{}, maxReads),
		engine: r.engine, spans: telemetry.NewSpans(s.Tracer, s.Link.Namespace(), r.unexported), agents: map[string]*agentLink{},
		checkpoint: claim.Checkpoint, live: r.live,
		monitor:   usageMonitor{due: make(chan struct{}, 1)},
		publisher: publisher{slots: make(chan struct{}, maxPublishing), sending: map[protocol.BranchKey]*sending{}},
		events:    eventBuffer{wake: make(chan struct{}, 1), missed: claim.Sequence},
	}
	o.term, o.end = context.WithCancelCause(context.WithoutCancel(ctx))
	o.timer = time.AfterFunc(time.Hour, func() {
		o.step(func(now time.Time) {
			o.timerAt = time.Time{}
			o.engine.Tick(now)
			o.dispatchEarly(now)
		})
	})
	return o
}

func (o *owner) run(ctx context.Context) error {
	o.metrics = telemetry.NewMetrics(o.term, o.Meter, o.Link.Namespace(), o.number, o.observe)
	defer o.metrics.Close()
	unwatch := o.Registry.Watch(o)
	if clock := fault.ClockFrom(ctx); clock != nil {
		o.useClock(clock)
	}
	o.step(func(now time.Time) {
		o.leading = true
		o.engine.Lead(now)
		o.engine.Witness(now, "this coordinator's index", o.lost)
		o.engine.Restored(o.journal.Restored())
		for name := range o.agents {
			o.readAgent(name)
		}
	})
	o.work.Go(func() { o.end(o.appendAll()) })
	o.work.Go(o.maintain)
	o.work.Go(o.keepTrimmed)
	o.work.Go(o.watchStore)
	o.work.Go(o.publishEvents)
	if o.number == 0 {
		o.work.Go(o.readQueue)
	}
	unsubscribe, err := o.subscribe()
	if err == nil {
		_ = o.Link.Conn().Publish(o.Link.Namespace().RollCall(), []byte("new owner"))
		o.serve(ctx)
	}
	o.end(err)
	// The term has ended, so no step that takes the lock after this point starts more work.
	o.lock.Lock()
	o.timer.Stop()
	if !fault.Crashed(ctx) {
		o.spans.EndAll()
	}
	o.lock.Unlock()
	unsubscribe()
	unwatch()
	o.work.Wait()
	o.writer.Close()
	err = context.Cause(o.term)
	if errors.Is(err, errReleased) {
		return o.archive.Flush()
	}
	return err
}

// useClock makes the sagas go by a test's clock.
func (o *owner) useClock(clock *fault.Clock) {
	ask := func() (next time.Duration, busy bool) {
		busy = true
		o.step(func(now time.Time) {
			o.engine.SkipTo(now, clock.Ahead())
			next, busy = o.engine.NextWake()
		})
		return next, busy
	}
	clock.Own(o.number, ask)
	ask()
}

// serve watches the peers and the context, and ends the term when either calls for that. It returns when the term has
// ended.
func (o *owner) serve(ctx context.Context) {
	for {
		changed := o.Peers.Changed()
		switch view := o.Peers.View(o.number); {
		case fault.Crashed(ctx):
			o.end(fault.ErrCrashed)
		case ctx.Err() != nil && !view.Outranked:
			o.release(o.DrainTimeout)
		case view.Rival > o.claim.Sequence:
			o.end(jetstream.ErrFenced)
		case view.Outranked:
			o.Logger.Info("handing the shard over")
			o.release(min(o.DrainTimeout, o.Lease/4))
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-o.term.Done():
		}
		if o.term.Err() != nil {
			return
		}
	}
}

// release stops accepting new transactions, lets the transactions in flight finish, and ends the term. Any work that is
// left is either in the journal, or has no decision and will run again.
func (o *owner) release(timeout time.Duration) {
	ctx, cancel := context.WithTimeout(o.term, timeout)
	defer cancel()
	ticker := time.NewTicker(2 * time.Millisecond)
	defer ticker.Stop()
	for idle := false; !idle && ctx.Err() == nil && o.Link.Conn().IsConnected(); <-ticker.C {
		o.step(func(now time.Time) {
			o.draining = true
			o.appendSoon(true)
			idle = len(o.pending) == 0 && o.appending.IsZero() && !o.engine.InFlight(now)
		})
	}
	o.step(func(now time.Time) { o.engine.Leave(now) })
	leaving, cancel := context.WithTimeout(o.term, o.Lease/8)
	defer cancel()
	o.awaitStored(leaving)
	o.writer.Flush(ctx)
	if conn := o.Link.Conn(); conn.IsConnected() {
		_ = conn.FlushTimeout(time.Second)
	}
	o.end(errReleased)
}

// step runs one input to the engine, and then queues the entries and carries out the effects that result. Each input
// runs on its caller's goroutine under the owner's lock, which avoids a hand-off to an event loop.
func (o *owner) step(input func(now time.Time)) {
	o.lock.Lock()
	defer o.lock.Unlock()
	if o.term.Err() != nil {
		return
	}
	now := time.Now()
	var health kernel.LinkHealth
	health.Latest, health.Since = o.Peers.LinkHealth()
	o.engine.SetLinkHealth(health)
	input(now)
	if !o.leading {
		return
	}
	if err := o.archive.Err(); err != nil {
		// The archive has failed, so the engine may have mistaken a finished id for a new id. Discard its output.
		o.end(err)
		return
	}
	out := o.engine.Take()
	if len(out.Entries) > 0 || out.Urgent {
		o.pending, o.unstored = append(o.pending, out.Entries...), o.unstored+len(out.Entries)
		o.appendSoon(out.Urgent)
	}
	for _, effect := range out.Effects {
		o.carryOut(effect)
	}
	if next := o.engine.Deadline(); !next.IsZero() && (o.timerAt.IsZero() || next.Before(o.timerAt)) {
		o.timerAt = next
		o.timer.Reset(next.Sub(now))
	}
}

func (o *owner) carryOut(effect kernel.Effect) {
	switch effect := effect.(type) {
	case *kernel.Send:
		o.send(effect)
	case *kernel.Reply:
		o.reply(effect.To, &effect.Response)
	case *kernel.Note:
		o.spans.Note(effect)
		o.metrics.Note(o.term, effect)
	case *kernel.Resume:
		o.spans.Resume(effect)
	case *kernel.Notice:
		o.notify(effect.Notice)
	case *kernel.Recall:
		o.read(func() { o.recall(effect) })
	case *kernel.Listing:
		o.read(func() { o.list(effect) })
	case *kernel.CloseJob:
		o.work.Go(func() { o.closeJob(effect) })
	}
}

func (o *owner) ready() error {
	o.lock.Lock()
	defer o.lock.Unlock()
	switch {
	case !o.leading || o.draining:
		return errors.New("changing owners")
	case o.engine.Alarm() != "":
		return errors.New(o.engine.Alarm())
	case !o.appendsKeepUp():
		return errors.New("the journal takes no appends")
	}
	for name, a := range o.agents {
		if a.readErr != nil {
			return fmt.Errorf("agent %s cannot be read: %w", name, a.readErr)
		}
	}
	return nil
}
