// Package replica runs one replica of an agent: it connects the branch machine to
// NATS, the clock and the worker.
package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Worker is a work.Worker of any resource.
type Worker interface {
	Do(ctx context.Context, r *protocol.Record) branch.Report
	MayShare(r *protocol.Record) bool
	Share(ctx context.Context, members []work.Member)
	Scan(ctx context.Context) (work.Scan, error)
	CompleteCommits(ctx context.Context, scan work.Scan)
	Store() work.Store
	IsOwn(ctx context.Context, key protocol.BranchKey) (bool, error)
	DiscardOpen(ctx context.Context)
}

// Config has the settings of a replica. All are required.
type Config struct {
	Agent, Replica string
	Logger         *slog.Logger
	Tracer         trace.Tracer
	Meter          metric.Meter
	LinkTimeout    time.Duration
	DrainTimeout   time.Duration
	OnEnd          protocol.OnEnd
	Declaration    func() protocol.Declaration
	// Replaces is the database that the agent is leaving, if any.
	Replaces string
}

// Replica is one run of an agent.
type Replica struct {
	config   Config
	link     *jetstream.Link
	worker   Worker
	writer   *jetstream.Writer
	metrics  *metrics
	failures *failureLog

	// life outlives Run's context by the length of the drain.
	life    context.Context //nolint:containedctx // Tasks start from NATS callbacks.
	end     context.CancelFunc
	tasks   pool
	batcher batcher
	// database is the identity of the database that the replica started on. fatal receives an error that ends Run
	// early.
	database string
	fatal    chan error

	mu       sync.Mutex
	machine  *branch.Machine
	cancels  map[*protocol.Record]context.CancelFunc
	subjects map[int]string
	// troubles has what keeps the replica from being ready, by source.
	troubles map[string]error
	hasRead  bool
	stopped  bool
}

var errStarting = errors.New("waiting for a coordinator to register the agent")

const resourceSource = "resource"

// New makes a replica, whose Run must be called.
func New(link *jetstream.Link, worker Worker, config Config) *Replica {
	life, end := context.WithCancel(context.Background())
	return &Replica{
		config: config, link: link, worker: worker, batcher: batcher{worker: worker}, writer: link.NewWriter(), life: life, end: end,
		database: worker.Store().Database, fatal: make(chan error, 1),
		failures: &failureLog{logger: config.Logger, folds: map[failure]fold{}},
		machine:  branch.New(config.Replica, config.LinkTimeout),
		cancels:  map[*protocol.Record]context.CancelFunc{}, subjects: map[int]string{},
		troubles: map[string]error{
			subjects.AgentConsumer(""): errStarting, subjects.AgentConsumer(config.Replica): errStarting,
			resourceSource: errors.New("the resource has not been scanned yet"),
		},
	}
}

// Run serves until the context ends, and then drains.
func (r *Replica) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	defer func() {
		r.step(r.stopTasks)
		r.end()
		loops.Wait()
		r.tasks.close()
		r.failures.flush()
		r.worker.DiscardOpen(r.life)
		r.writer.Close()
	}()
	r.metrics = r.newMetrics()
	defer r.metrics.close()
	// Find what an earlier process left open before taking new work.
	for !r.scan(ctx, true) {
		select {
		case <-time.After(r.config.LinkTimeout / 4):
		case <-ctx.Done():
			return nil
		}
	}
	rollCall, err := r.answerRollCalls()
	if err != nil {
		return err
	}
	defer func() { _ = rollCall.Unsubscribe() }()
	for _, replica := range []string{"", r.config.Replica} {
		loops.Go(func() { r.read(subjects.AgentConsumer(replica)) })
	}
	loops.Go(func() { r.every(r.config.LinkTimeout/16, func() { r.step(r.machine.Tick) }) })
	loops.Go(func() { r.every(r.config.LinkTimeout/2, func() { r.scan(r.life, false) }) })
	loops.Go(func() { r.every(foldInterval, r.failures.flush) })
	loops.Go(func() { r.every(min(time.Second, r.config.LinkTimeout/3), func() { r.announce(false) }) })
	select {
	case <-ctx.Done():
	case err := <-r.fatal:
		r.announce(true)
		return err
	}
	if !fault.Crashed(ctx) {
		r.drain()
	}
	return nil
}

// fail ends Run without a drain, because the replica must not touch its database.
func (r *Replica) fail(err error) {
	select {
	case r.fatal <- fmt.Errorf("%w: %w", resource.ErrIncompatible, err):
	default:
	}
}

func (r *Replica) every(interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			do()
		case <-r.life.Done():
			return
		}
	}
}

func (r *Replica) read(consumer string) {
	r.link.Read(r.life, jetstream.Reader{
		Agent: r.config.Agent, Consumer: consumer, Ensure: r.register,
		Status: func(err error) { r.reportReading(consumer, err) },
		Handle: func(records []protocol.Record) {
			r.step(func(now time.Time) {
				for i := range records {
					r.machine.Receive(now, new(records[i]))
				}
			})
		},
	})
}

// step passes an input to the machine, and carries out the machine's output.
func (r *Replica) step(input func(now time.Time)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return
	}
	now := time.Now()
	input(now)
	out := r.machine.Take()
	for _, task := range out.Start {
		r.start(now, task)
	}
	for _, task := range out.Cancel {
		r.cancels[task]()
	}
	for i := range out.Send {
		r.writer.Send(r.subject(out.Send[i].Shard), &out.Send[i])
	}
	for _, alarm := range out.Alarms {
		r.config.Logger.Error("a branch stays in doubt, as the journal cannot be trusted to know it",
			"attempt", alarm.Attempt, "id", alarm.ID, "reason", alarm.Reason.Message)
	}
}

func (r *Replica) subject(shard int) string {
	subject, ok := r.subjects[shard]
	if !ok {
		subject = r.link.Namespace().FromAgent(r.config.Agent, shard)
		r.subjects[shard] = subject
	}
	return subject
}

// scan finds what is prepared or forced at the resource, without waiting for traffic.
func (r *Replica) scan(ctx context.Context, first bool) bool {
	ctx, cancel := context.WithTimeout(ctx, finishTimeout)
	defer cancel()
	scan, err := r.worker.Scan(ctx)
	var own []protocol.BranchKey
	if err == nil && first && r.forcedOutcome() != "" {
		own, err = r.ownOf(ctx, scan.InDoubt)
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return false
	}
	r.report(resourceSource, err)
	if err != nil {
		return false
	}
	if now := r.worker.Store().Database; now != r.database {
		r.fail(fmt.Errorf("agent %s started on database %s, and its connections now lead to database %q", r.config.Agent, r.database, now))
		return true
	}
	r.worker.CompleteCommits(ctx, scan)
	r.step(func(now time.Time) {
		for _, seen := range scan.Seen {
			r.machine.Saw(seen)
		}
		r.machine.Scanned(now, scan.Peers(), scan.Forced)
		r.force(now, own)
	})
	return true
}

func (r *Replica) report(source string, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.troubles[source]
	if err == nil {
		delete(r.troubles, source)
		if before != nil && len(r.troubles) == 0 {
			r.config.Logger.Info("ready", "replica", r.config.Replica)
		}
		return
	}
	r.troubles[source] = err
	if errors.Is(err, errStopping) {
		// It was asked for, so it is no cause for a warning.
		r.config.Logger.Info("stopping", "replica", r.config.Replica)
		return
	}
	if source != subjects.AgentConsumer(r.config.Replica) && (before == nil || before.Error() != err.Error()) {
		r.config.Logger.Warn("not ready", "error", err)
	}
}

// Ready returns nil while the replica can serve.
func (r *Replica) Ready() error {
	if !r.link.Conn().IsConnected() {
		return errors.New("not connected to NATS")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, err := range r.troubles {
		return err
	}
	return nil
}
