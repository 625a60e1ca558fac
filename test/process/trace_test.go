package process

import (
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestSpansOfAllProcessesArriveAsOneTree(t *testing.T) {
	t.Parallel()
	received := &proctest.Collector{}
	endpoint := httptest.NewServer(received)
	t.Cleanup(endpoint.Close)
	// The delay is longer than the test, so only the flush at exit can deliver.
	b := newBank(t, "OTEL_EXPORTER_OTLP_ENDPOINT="+endpoint.URL, "OTEL_BSP_SCHEDULE_DELAY=600000")
	// A short link timeout would turn a slow machine's commit wave into a resync.
	var err error
	b.processes[coordinator], err = b.Coordinator(t.Context(), "--link-timeout", "1m", "--lease", lease)
	must(t, err)
	must(t, b.processes[coordinator].Start("OTEL_SERVICE_NAME="+coordinator))
	b.start()
	b.hear(b.submit(transfer{id: "traced", amount: 30, lastAgent: bankB}))
	for _, name := range slices.Backward(servers) {
		must(t, b.processes[name].Terminate(patiently(t)))
	}

	roots, edges := received.Tree()
	if len(roots) != 1 || roots[0].Parent != "" || slices.Contains(servers, roots[0].Process) {
		t.Errorf("want one root, from the caller: %+v", roots)
	}
	for _, want := range []string{
		"syncpoint.transaction > syncpoint.wave.prepare at coordinator",
		"syncpoint.wave.prepare > process prepare at bank-a",
		"syncpoint.transaction > syncpoint.last_agent at coordinator",
		"syncpoint.last_agent > process handoff at bank-b",
		"syncpoint.transaction > syncpoint.wave.commit at coordinator",
		"syncpoint.wave.commit > process commit at bank-a",
	} {
		if !slices.Contains(edges, want) {
			t.Errorf("%q is not in %q", want, edges)
		}
	}
}
