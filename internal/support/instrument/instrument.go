// Package instrument makes OpenTelemetry instruments, and gathers their errors into one. An
// instrument that comes with an error still works.
package instrument

import (
	"errors"

	"go.opentelemetry.io/otel/metric"
)

// Maker makes instruments.
type Maker struct {
	Meter metric.Meter
	Err   error
}

// Counter makes a counter.
func (m *Maker) Counter(name, description string) metric.Int64Counter {
	counter, err := m.Meter.Int64Counter(name, metric.WithDescription(description))
	m.Err = errors.Join(m.Err, err)
	return counter
}

// Seconds makes a histogram of times, from a forced write to a long resync.
func (m *Maker) Seconds(name, description string) metric.Float64Histogram {
	histogram, err := m.Meter.Float64Histogram(name, metric.WithDescription(description), metric.WithUnit("s"),
		metric.WithExplicitBucketBoundaries(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300))
	m.Err = errors.Join(m.Err, err)
	return histogram
}

// Gauge makes a gauge for a callback to observe.
func (m *Maker) Gauge(name, unit, description string) metric.Float64ObservableGauge {
	gauge, err := m.Meter.Float64ObservableGauge(name, metric.WithDescription(description), metric.WithUnit(unit))
	m.Err = errors.Join(m.Err, err)
	return gauge
}
