package proctest

import (
	"encoding/hex"
	"io"
	"net/http"
	"sync"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"
)

// Span is one that a [Collector] has received.
type Span struct{ Process, Name, Trace, ID, Parent string }

// Collector is the receiving end of OTLP over HTTP.
type Collector struct {
	mu    sync.Mutex
	spans []Span
}

// ServeHTTP takes one export.
func (c *Collector) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	var export collector.ExportTraceServiceRequest
	body, err := io.ReadAll(request.Body)
	if err != nil || request.URL.Path != "/v1/traces" || proto.Unmarshal(body, &export) != nil {
		http.Error(w, "not an export of traces", http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range export.GetResourceSpans() {
		var process string
		for _, attribute := range resource.GetResource().GetAttributes() {
			if attribute.GetKey() == "service.name" {
				process = attribute.GetValue().GetStringValue()
			}
		}
		for _, scope := range resource.GetScopeSpans() {
			for _, s := range scope.GetSpans() {
				c.spans = append(c.spans, Span{
					process, s.GetName(),
					hex.EncodeToString(s.GetTraceId()), hex.EncodeToString(s.GetSpanId()), hex.EncodeToString(s.GetParentSpanId()),
				})
			}
		}
	}
}

// Tree gives the spans whose parent is not in their trace, and each span as "PARENT > NAME at PROCESS".
func (c *Collector) Tree() (roots []Span, edges []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	names := map[string]string{}
	for _, s := range c.spans {
		names[s.Trace+s.ID] = s.Name
	}
	for _, s := range c.spans {
		parent, found := names[s.Trace+s.Parent]
		if !found {
			roots = append(roots, s)
		}
		edges = append(edges, parent+" > "+s.Name+" at "+s.Process)
	}
	return roots, edges
}
