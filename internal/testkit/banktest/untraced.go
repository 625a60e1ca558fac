package banktest

import (
	"testing"

	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// NewUntraced is [testenv.NewWith] with tracing off for the coordinator, its clients and the agents.
// The engine journals less for work that is not sampled, so tests that look at no spans should run this way.
func NewUntraced(t testing.TB, config coordinator.Config) *testenv.Env {
	t.Helper()
	config.TracerProvider = noop.NewTracerProvider()
	return testenv.NewWith(t, config)
}
