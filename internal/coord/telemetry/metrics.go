package telemetry

import (
	"context"
	"errors"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/instrument"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Metrics has the instruments of one shard. Note is not safe for concurrent use.
type Metrics struct {
	common []attribute.KeyValue
	// labels keeps each set of attributes, so that an event allocates nothing.
	labels map[attribute.KeyValue]labels

	transactions, damages, resyncs, redeliveries, conflicts, failures metric.Int64Counter
	duration, waves                                                   metric.Float64Histogram
	registration                                                      metric.Registration
}

type labels struct {
	add    []metric.AddOption
	record []metric.RecordOption
}

// State is what the gauges show. Its zero value shows nothing.
type State struct {
	Shard                 protocol.ShardStatus
	Agents                []AgentState
	StoreUsed, StoreLimit uint64
}

// AgentState is one agent's part of a State.
type AgentState struct {
	Name     string
	Replicas int
	Backlog  uint64
}

// NewMetrics makes the instruments, which must be closed.
func NewMetrics(ctx context.Context, meter metric.Meter, namespace subjects.Namespace, shard int, observe func() State) *Metrics {
	in := &instrument.Maker{Meter: meter}
	m := &Metrics{
		common: []attribute.KeyValue{tracing.AttrNamespace.String(string(namespace)), tracing.AttrShard.Int(shard)},
		labels: map[attribute.KeyValue]labels{},

		transactions: in.Counter("syncpoint.transactions", "Transactions and sagas that have finished."),
		damages:      in.Counter("syncpoint.damages", "Discoveries of a branch that contradicts its decision."),
		resyncs:      in.Counter("syncpoint.resyncs", "Decisions that were repeated or asked for."),
		redeliveries: in.Counter("syncpoint.redeliveries", "Records that JetStream delivered more than once."),
		conflicts:    in.Counter("syncpoint.new_attempts", "Attempts that were given up and run again, mostly for a lock."),
		failures:     in.Counter("syncpoint.failures", "Errors at agents that are retried."),
		duration:     in.Seconds("syncpoint.transaction.duration", "Time from the start of a transaction or saga to its finish."),
		waves:        in.Seconds("syncpoint.wave.duration", "Time from the start of a wave to its last answer."),
	}
	m.registration = m.observeWith(in, observe)
	if in.Err != nil {
		otel.Handle(in.Err)
	}
	// A rate can be computed only for a series that existed before its first event, so start these at zero.
	outcomes := []protocol.Outcome{protocol.Committed, protocol.RolledBack, protocol.Completed, protocol.Compensated, protocol.Damaged}
	for _, outcome := range outcomes {
		m.transactions.Add(ctx, 0, m.with(tracing.AttrOutcome.String(string(outcome))).add...)
	}
	m.damages.Add(ctx, 0, metric.WithAttributes(m.common...))
	return m
}

func (m *Metrics) observeWith(in *instrument.Maker, observe func() State) metric.Registration {
	var (
		unfinished = in.Gauge("syncpoint.unfinished", "", "Transactions and sagas in memory.")
		inDoubt    = in.Gauge("syncpoint.in_doubt", "", "Transactions that wait for a last agent or an outside manager.")
		oldest     = in.Gauge("syncpoint.in_doubt.oldest_age", "s", "Age of the oldest of those.")
		stuck      = in.Gauge("syncpoint.stuck", "", "Sagas with a step or compensation that keeps failing.")
		damaged    = in.Gauge("syncpoint.damaged", "", "Damaged transactions that no operator has forgotten.")
		alarm      = in.Gauge("syncpoint.journal.alarm", "", "One while the journal is taken to have lost entries.")
		replicas   = in.Gauge("syncpoint.agent.replicas", "", "Replicas of an agent that are alive.")
		backlog    = in.Gauge("syncpoint.agent.backlog", "", "Frames to or from an agent that wait for a reader.")
		used       = in.Gauge("syncpoint.store.used", "By", "What JetStream holds for the account.")
		limit      = in.Gauge("syncpoint.store.limit", "By", "What it may hold. New work is refused at four fifths.")
	)
	common := metric.WithAttributes(m.common...)
	registration, err := in.Meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		state := observe()
		shard := state.Shard
		if shard.Journal == "" {
			return nil
		}
		var age float64
		if !shard.OldestInDoubt.IsZero() {
			age = time.Since(shard.OldestInDoubt).Seconds()
		}
		o.ObserveFloat64(unfinished, float64(shard.Unfinished), common)
		o.ObserveFloat64(inDoubt, float64(shard.InDoubt), common)
		o.ObserveFloat64(oldest, age, common)
		o.ObserveFloat64(stuck, float64(shard.Stuck), common)
		o.ObserveFloat64(damaged, float64(shard.Damaged), common)
		o.ObserveFloat64(alarm, float64(min(1, len(shard.Alarm))), common)
		for _, a := range state.Agents {
			agent := metric.WithAttributes(tracing.AttrAgent.String(a.Name))
			o.ObserveFloat64(replicas, float64(a.Replicas), common, agent)
			o.ObserveFloat64(backlog, float64(a.Backlog), common, agent)
		}
		if state.StoreLimit > 0 {
			o.ObserveFloat64(used, float64(state.StoreUsed), common)
			o.ObserveFloat64(limit, float64(state.StoreLimit), common)
		}
		return nil
	}, unfinished, inDoubt, oldest, stuck, damaged, alarm, replicas, backlog, used, limit)
	in.Err = errors.Join(in.Err, err)
	return registration
}

// Close unregisters the gauges, which the shard's next owner reports from now on.
func (m *Metrics) Close() {
	if m.registration != nil {
		_ = m.registration.Unregister()
	}
}

func (m *Metrics) with(extra attribute.KeyValue) labels {
	l, known := m.labels[extra]
	if !known {
		option := metric.WithAttributeSet(attribute.NewSet(append([]attribute.KeyValue{extra}, m.common...)...))
		l = labels{add: []metric.AddOption{option}, record: []metric.RecordOption{option}}
		m.labels[extra] = l
	}
	return l
}

// Note counts an event.
func (m *Metrics) Note(ctx context.Context, n *kernel.Note) {
	if n.Wave != "" {
		m.waves.Record(ctx, n.WaveTook.Seconds(), m.with(tracing.AttrWave.String(strings.TrimPrefix(string(n.Wave), "wave."))).record...)
	}
	var counter metric.Int64Counter
	switch event := n.Event; event.Kind {
	case protocol.EventFinished:
		if n.Root {
			l := m.with(tracing.AttrOutcome.String(event.Detail))
			m.transactions.Add(ctx, 1, l.add...)
			m.duration.Record(ctx, event.Elapsed().Seconds(), l.record...)
		}
	case protocol.EventDamage:
		m.damages.Add(ctx, 1, metric.WithAttributes(m.common...))
	case protocol.EventResync:
		counter = m.resyncs
	case protocol.EventRedelivery:
		counter = m.redeliveries
	case protocol.EventNewAttempt:
		counter = m.conflicts
	case protocol.EventFailure:
		counter = m.failures
	}
	if counter != nil {
		counter.Add(ctx, 1, m.with(tracing.AttrAgent.String(n.Event.Agent)).add...)
	}
}
