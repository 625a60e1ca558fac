// Package testenv gives a test its own NATS, coordinator and client, and the means to make
// them fail.
//
//	env := testenv.New(t)
//	stock := testenv.Agent(env, "stock", postgres.New(pool))
//	agent.Handle(stock, "reserve", reserve)
//
//	crashed := env.Participant("stock").CrashAt(testenv.AfterPrepare)
//	go func() { <-crashed; env.Participant("stock").Restart() }()
//
//	result, err := env.Client().Commit(ctx, "order-17", ...)
//
// The parts are the real ones: NATS syncs to disk, and listens on a free loopback port. Tests
// share nothing, so they can run in parallel. Everything is cleaned up when the test ends.
package testenv

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// waitLimit bounds each wait of this package. It is generous, as a test that passes never
// uses it up.
const waitLimit = time.Minute

// Env is one test's deployment.
type Env struct {
	t        testing.TB
	rig      *rig.Rig
	provider *sdktrace.TracerProvider
	spans    *tracetest.SpanRecorder

	mu     sync.Mutex
	agents map[string][]*Participant
}

// New starts NATS, a coordinator and a client.
func New(t testing.TB) *Env {
	t.Helper()
	return NewWith(t, coordinator.Config{})
}

// NewWith is New with settings for the coordinator. The link timeout and the lease default to 500 ms,
// so that recovery is quick, and agents get the same link timeout. Warnings go to the test's log.
//
// Every span is sampled and recorded for [Env.Spans]. If config has a TracerProvider, the coordinator, the clients
// and the agents use that provider instead. A no-op provider turns tracing off.
func NewWith(t testing.TB, config coordinator.Config) *Env {
	t.Helper()
	return NewAt(t, "", config)
}

// NewAt is [NewWith] on an existing NATS, such as a cluster. The streams stay when the test
// ends, so tests that share a NATS need a namespace each. StopNATS and StartNATS do not apply.
func NewAt(t testing.TB, url string, config coordinator.Config) *Env {
	t.Helper()
	e := &Env{t: t, spans: tracetest.NewSpanRecorder(), agents: map[string][]*Participant{}}
	e.provider = sdktrace.NewTracerProvider(
		sdktrace.WithSpanProcessor(e.spans),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.AlwaysSample())),
		sdktrace.WithIDGenerator(tracing.IDs{}),
	)
	if config.TracerProvider == nil {
		config.TracerProvider = e.provider
	}
	log := &testLog{t: t}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn})))
	config.LinkTimeout = cmp.Or(config.LinkTimeout, 500*time.Millisecond)
	config.Lease = cmp.Or(config.Lease, 500*time.Millisecond)
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	defer cancel()
	var err error
	if e.rig, err = rig.New(ctx, t.TempDir(), url, config); err != nil {
		t.Fatalf("testenv: %v", err)
	}
	t.Cleanup(func() {
		log.close()
		e.check(e.rig.Close())
	})
	return e
}

// check reports an error without ending the test, because it may run on any goroutine.
func (e *Env) check(err error) {
	if err != nil {
		e.t.Helper()
		e.t.Errorf("testenv: %v", err)
	}
}

// Client returns the initiator's client.
func (e *Env) Client() *coordinator.Client { return e.rig.Client }

// Conn returns a connection to the test's NATS.
func (e *Env) Conn() *nats.Conn { return e.rig.Conn }

// URL returns the address of the test's NATS, for programs that connect by themselves.
func (e *Env) URL() string { return e.rig.URL() }

// TracerProvider returns the provider that records spans for [Env.Spans]. Use it to start spans of your own.
func (e *Env) TracerProvider() trace.TracerProvider { return e.provider }

// Agent starts an agent and waits until it is ready. Add its operations with [agent.Handle].
// A second call with the same name starts another replica.
func Agent[Tx any](e *Env, name string, res resource.Resource[Tx]) *agent.Agent[Tx] {
	e.t.Helper()
	return AgentWith(e, name, res, agent.Config{})
}

// AgentWith is [Agent] with settings.
func AgentWith[Tx any](e *Env, name string, res resource.Resource[Tx], config agent.Config) *agent.Agent[Tx] {
	e.t.Helper()
	ctx, cancel := context.WithTimeout(e.t.Context(), waitLimit)
	defer cancel()
	a, p, err := rig.AddAgent(ctx, e.rig, name, res, config, nil)
	if err != nil {
		e.t.Fatalf("testenv: %v", err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.agents[name] = append(e.agents[name], &Participant{env: e, rig: p})
	return a
}

// Finished waits until every agent has applied the outcome of the transaction, and returns its result
// with the timeline.
func (e *Env) Finished(id string) protocol.Result {
	e.t.Helper()
	var result protocol.Result
	var err error
	if !e.poll(func(ctx context.Context) bool {
		result, err = e.Client().Lookup(ctx, id)
		return result.Finished
	}) {
		e.t.Fatalf("testenv: transaction %q has not finished: %+v, %v", id, result, err)
	}
	return result
}

// Eventually waits until the condition holds. After a minute it fails the test with
// "gave up waiting until", followed by what.
func (e *Env) Eventually(what string, condition func() bool) {
	e.t.Helper()
	if !e.poll(func(context.Context) bool { return condition() }) {
		e.t.Fatalf("testenv: gave up waiting until %s", what)
	}
}

func (e *Env) poll(condition func(context.Context) bool) bool {
	ctx, cancel := context.WithTimeout(e.t.Context(), waitLimit)
	defer cancel()
	for tries := 0; !condition(ctx); tries++ {
		if !backoff.Wait(ctx, backoff.Delay(time.Millisecond, 20*time.Millisecond, tries)) {
			return false
		}
	}
	return true
}

// testLog writes to the test's log. It drops lines after the test has ended, when the clean-up causes warnings.
type testLog struct {
	t      testing.TB
	mu     sync.Mutex
	closed bool
}

func (l *testLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return len(line), nil
	}
	return l.t.Output().Write(line)
}

func (l *testLog) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}
