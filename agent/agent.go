package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/replica"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Agent is a named participant whose operations get a Tx of its resource.
type Agent[Tx any] struct {
	conn     *nats.Conn
	name     string
	resource resource.Resource[Tx]
	config   Config

	// operations is replaced, never changed, so that tasks read it without a lock.
	operations atomic.Pointer[map[string]operation[Tx]]

	mu      sync.Mutex
	running bool
	replica *replica.Replica
	worker  *work.Worker[Tx]
	// notReady says why the agent is not ready, before it has a replica.
	notReady error
}

type operation[Tx any] struct {
	work.Operation[Tx]
	declared protocol.Operation
	// listed says that the operation takes only the arguments that it declares, even if it declares none.
	listed bool
}

var errNotRunning = errors.New("the agent is not running")

// New makes an agent. It does no I/O; Run reports what is wrong with the arguments.
// The connection should reconnect for ever: see nats.MaxReconnects.
func New[Tx any](conn *nats.Conn, name string, res resource.Resource[Tx], config Config) *Agent[Tx] {
	a := &Agent[Tx]{conn: conn, name: name, resource: res, config: config.withDefaults(), notReady: errNotRunning}
	a.operations.Store(&map[string]operation[Tx]{})
	return a
}

// Name returns the agent's name.
func (a *Agent[Tx]) Name() string { return a.name }

// Run serves until the context ends, then drains and returns nil. It waits for as
// long as it takes for the database, NATS and a coordinator, which may start in any
// order. It may be called again after it has returned.
func (a *Agent[Tx]) Run(ctx context.Context) error {
	if err := a.validate(); err != nil {
		return err
	}
	link, err := jetstream.NewInDomain(a.conn, a.config.Namespace, a.config.JetStreamDomain, a.config.Logger)
	if err != nil {
		return err
	}
	if !a.claim() {
		return fmt.Errorf("agent %s is already running: make another Agent for another replica", a.name)
	}
	defer a.set(false, nil, nil, errNotRunning)
	worker, err := a.openWithRetry(ctx)
	if worker == nil {
		return err
	}
	r := replica.New(link, worker, replica.Config{
		Agent: a.name, Replica: worker.Replica, Logger: a.config.Logger.With("agent", a.name),
		Tracer: tracing.Tracer(a.config.TracerProvider), Meter: tracing.Meter(a.config.MeterProvider),
		LinkTimeout: a.config.LinkTimeout, DrainTimeout: a.config.DrainTimeout, OnEnd: a.config.OnEnd,
		Declaration: func() protocol.Declaration { return a.declaration(worker) }, Replaces: a.config.ReplacesDatabase,
	})
	a.set(true, r, worker, nil)
	return errors.Join(r.Run(ctx), a.resource.Close())
}

func (a *Agent[Tx]) validate() error {
	if a.resource == nil {
		return protocol.Errorf(protocol.CodeInvalid, "", "agent %q has no resource", a.name)
	}
	return errors.Join(subjects.CheckAgent(a.name), a.config.Validate())
}

func (a *Agent[Tx]) claim() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	was := a.running
	a.running = true
	return !was
}

func (a *Agent[Tx]) set(running bool, r *replica.Replica, worker *work.Worker[Tx], notReady error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.running, a.replica, a.worker, a.notReady = running, r, worker, notReady
}

// openWithRetry opens the resource, and retries until that succeeds. It returns a nil worker if the context ends
// first, or if the resource is incompatible.
func (a *Agent[Tx]) openWithRetry(ctx context.Context) (*work.Worker[Tx], error) {
	for tries := 0; ; tries++ {
		worker, err := a.open(ctx)
		if err == nil {
			if err = worker.Identify(ctx, uuid.NewString()); err != nil {
				worker, err = nil, errors.Join(err, a.resource.Close())
			}
		}
		if err == nil || errors.Is(err, resource.ErrIncompatible) {
			return worker, err
		}
		if ctx.Err() == nil {
			a.config.Logger.Warn("waiting for the resource", "agent", a.name, "error", err)
			a.set(true, nil, nil, err)
		}
		if !backoff.Wait(ctx, backoff.Delay(50*time.Millisecond, 2*time.Second, tries)) {
			return nil, nil //nolint:nilnil // Stopping is no error.
		}
	}
}

func (a *Agent[Tx]) open(ctx context.Context) (*work.Worker[Tx], error) {
	owner := resource.Owner{Namespace: string(a.config.Namespace), Agent: a.name}
	traits, err := a.resource.Open(ctx, owner)
	if err != nil {
		return nil, fmt.Errorf("agent %s: open its resource: %w", a.name, err)
	}
	worker := work.New(ctx, a.resource, owner, traits, func(name string) (work.Operation[Tx], bool) {
		op, ok := (*a.operations.Load())[name]
		return op.Operation, ok
	})
	if a.config.forces() && !traits.Stateless {
		worker.Instance = a.config.Instance
	}
	return worker, nil
}

// Ready returns nil while the agent is registered, reads its consumers and reaches its resource. Otherwise the
// error says what is missing.
func (a *Agent[Tx]) Ready() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.replica == nil {
		return a.notReady
	}
	return a.replica.Ready()
}

func (a *Agent[Tx]) declaration(worker *work.Worker[Tx]) protocol.Declaration {
	traits := worker.Traits
	store := worker.Store()
	declared := map[string]protocol.Operation{}
	for name, op := range *a.operations.Load() {
		op.declared.Reserves, op.declared.Compensable = op.Cancel != nil, op.Compensate != nil
		op.declared.ReadOnly = op.ReadOnly && !traits.Stateless
		declared[name] = op.declared
	}
	return protocol.Declaration{
		Name: a.name, Operations: declared, Resource: traits.Name,
		Database: store.Database, CanPrepare: store.CanPrepare, Stateless: traits.Stateless,
		PresumeNothing: a.config.PresumeNothing, PlainDatabase: a.config.PlainDatabase, NobodyWaits: a.config.NobodyWaits,
		WaitForOutcome: a.config.WaitForOutcome, Keeps: worker.Keeps(),
	}
}

// change alters one operation. A running agent tells the coordinators before it
// returns, so that the next transaction can use the operation.
func (a *Agent[Tx]) change(name string, alter func(op *operation[Tx], exists bool)) {
	r := func() *replica.Replica {
		a.mu.Lock()
		defer a.mu.Unlock()
		operations := maps.Clone(*a.operations.Load())
		op, exists := operations[name]
		alter(&op, exists)
		op.Ignores = ignores(op.declared, op.listed)
		operations[name] = op
		a.operations.Store(&operations)
		return a.replica
	}()
	if r != nil {
		r.Redeclare()
	}
}
