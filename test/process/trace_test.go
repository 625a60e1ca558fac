package process

import (
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"
)

type span struct{ process, name, trace, id, parent string }

// receiver is the receiving end of OTLP over HTTP.
type receiver struct {
	mu    sync.Mutex
	spans []span
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	var export collector.ExportTraceServiceRequest
	body, err := io.ReadAll(request.Body)
	if err != nil || request.URL.Path != "/v1/traces" || proto.Unmarshal(body, &export) != nil {
		http.Error(w, "not an export of traces", http.StatusBadRequest)
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, resource := range export.GetResourceSpans() {
		var process string
		for _, attribute := range resource.GetResource().GetAttributes() {
			if attribute.GetKey() == "service.name" {
				process = attribute.GetValue().GetStringValue()
			}
		}
		for _, scope := range resource.GetScopeSpans() {
			for _, s := range scope.GetSpans() {
				r.spans = append(r.spans, span{
					process, s.GetName(), hex.EncodeToString(s.GetTraceId()), hex.EncodeToString(s.GetSpanId()), hex.EncodeToString(s.GetParentSpanId()),
				})
			}
		}
	}
}

func TestSpansOfAllProcessesArriveAsOneTree(t *testing.T) {
	t.Parallel()
	received := &receiver{}
	endpoint := httptest.NewServer(received)
	t.Cleanup(endpoint.Close)
	// The delay is longer than the test, so only the flush at exit can deliver.
	b := newBank(t, "OTEL_EXPORTER_OTLP_ENDPOINT="+endpoint.URL, "OTEL_BSP_SCHEDULE_DELAY=600000")
	must(t, b.processes[coordinator].Start("OTEL_SERVICE_NAME="+coordinator))
	b.start()
	b.hear(b.submit(transfer{id: "traced", amount: 30, lastAgent: bankB}))
	for _, name := range slices.Backward(servers) {
		must(t, b.processes[name].Terminate(patiently(t)))
	}

	received.mu.Lock()
	defer received.mu.Unlock()
	byID := map[string]span{}
	for _, s := range received.spans {
		byID[s.id] = s
	}
	var edges []string
	var roots []span
	for _, s := range received.spans {
		parent, found := byID[s.parent]
		if !found {
			roots = append(roots, s)
		} else if parent.trace != s.trace {
			t.Errorf("%+v is in another trace than its parent", s)
		}
		edges = append(edges, parent.name+" > "+s.name+" at "+s.process)
	}
	if len(roots) != 1 || roots[0].parent != "" || slices.Contains(servers, roots[0].process) {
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
