package banktest

import (
	"testing"

	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// NewEnv is [testenv.NewWith] for a test that neither stops NATS nor touches its files.
//
// Under the race detector, NATS runs in a process of its own. The detector then still sees the coordinator,
// the clients and the agents, and spends no time on the server's code.
func NewEnv(t testing.TB, config coordinator.Config) *testenv.Env {
	t.Helper()
	if !raceDetector || testing.Short() {
		return testenv.NewWith(t, config)
	}
	program := proctest.NATSFor(t)
	deployment := must[*proctest.Deployment](t)(proctest.NewDeployment(t.Context(), proctest.Commands{}, t.TempDir()))
	t.Cleanup(func() {
		deployment.Close()
		if t.Failed() {
			t.Log(deployment.Logs(10))
		}
	})
	server := must[*proctest.NATSServer](t)(deployment.LoneNATS(t.Context(), program))
	Succeeds(t, server.Start())
	Succeeds(t, server.WaitReady(Context(t)))
	return testenv.NewAt(t, deployment.URL(), config)
}

// NewUntraced is [NewEnv] with tracing off for the coordinator, the clients and the agents.
// The engine journals less for work that is not sampled, so tests that look at no spans should run this way.
func NewUntraced(t testing.TB, config coordinator.Config) *testenv.Env {
	t.Helper()
	config.TracerProvider = noop.NewTracerProvider()
	return NewEnv(t, config)
}
