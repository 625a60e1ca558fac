package replica

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/syncpoint-go/syncpoint/internal/support/instrument"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

type metrics struct {
	common       []attribute.KeyValue
	tasks        metric.Float64Histogram
	registration metric.Registration

	// labels keeps each set of attributes, so that a task allocates none.
	mu     sync.RWMutex
	labels map[taskClass][]metric.RecordOption
}

type taskClass struct {
	kind   protocol.Kind
	answer string
}

func (r *Replica) newMetrics() *metrics {
	in := &instrument.Maker{Meter: r.config.Meter}
	m := &metrics{
		common: []attribute.KeyValue{tracing.AttrNamespace.String(string(r.link.Namespace())), tracing.AttrAgent.String(r.config.Agent)},
		tasks:  in.Seconds("syncpoint.agent.task.duration", "Time that a replica took for a record, by its kind and its answer."),
		labels: map[taskClass][]metric.RecordOption{},
	}
	working := in.Gauge("syncpoint.agent.working", "", "Branches and steps that are running, waiting for a worker, or open.")
	inDoubt := in.Gauge("syncpoint.agent.in_doubt", "", "Prepared branches that do not know their decision.")
	oldest := in.Gauge("syncpoint.agent.in_doubt.oldest_age", "s", "Age of the oldest of those.")
	common := metric.WithAttributes(m.common...)
	var err error
	m.registration, err = in.Meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		r.mu.Lock()
		running, prepared, age := r.machine.Counts(time.Now())
		r.mu.Unlock()
		o.ObserveFloat64(working, float64(running), common)
		o.ObserveFloat64(inDoubt, float64(prepared), common)
		o.ObserveFloat64(oldest, age.Seconds(), common)
		return nil
	}, working, inDoubt, oldest)
	if err = errors.Join(in.Err, err); err != nil {
		otel.Handle(err)
	}
	return m
}

func (m *metrics) close() {
	if m.registration != nil {
		_ = m.registration.Unregister()
	}
}

func (m *metrics) count(ctx context.Context, kind protocol.Kind, reply *protocol.Record, took time.Duration) {
	class := taskClass{kind, cmp.Or(string(reply.Outcome), string(reply.Vote), string(reply.Kind), "none")}
	m.mu.RLock()
	labels := m.labels[class]
	m.mu.RUnlock()
	if labels == nil {
		attributes := append([]attribute.KeyValue{
			tracing.AttrKind.String(string(kind)), tracing.AttrAnswer.String(class.answer),
		}, m.common...)
		labels = []metric.RecordOption{metric.WithAttributeSet(attribute.NewSet(attributes...))}
		m.mu.Lock()
		m.labels[class] = labels
		m.mu.Unlock()
	}
	m.tasks.Record(ctx, took.Seconds(), labels...)
}
