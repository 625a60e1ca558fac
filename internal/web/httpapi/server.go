// Package httpapi puts a [coordinator.Client] behind HTTP, as openapi.yaml describes, and serves
// the console beside it. Serve it with [process.ListenHTTP], which says what each caller may do.
package httpapi

import (
	"cmp"
	_ "embed" // For the OpenAPI document.
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/subjects"
)

//go:embed openapi.yaml
var document []byte

// Config has the settings of a [Server]. The zero value is ready to use.
type Config struct {
	// Namespace is the deployment to use. Empty means subjects.Default.
	Namespace subjects.Namespace
	// JetStreamDomain is as in [coordinator.ClientConfig].
	JetStreamDomain string
	// Ready answers /readyz. Nil means always ready.
	Ready func() error
	// Metrics is served at /metrics, unless it is nil.
	Metrics http.Handler
	// TraceURL has {trace_id} in it, and is where the console links to for a trace.
	TraceURL string
	// Timeout bounds each request to a coordinator that should be answered at once. It outlasts
	// a takeover. Zero means 10 s.
	Timeout time.Duration
	// MaxWatchers bounds the open event streams, each of which polls a coordinator. Zero means 256.
	MaxWatchers int
}

// Check refuses a TraceURL that would give no link, or one that runs a script.
func (c Config) Check() error {
	if c.TraceURL == "" {
		return nil
	}
	link, err := url.Parse(strings.ReplaceAll(c.TraceURL, "{trace_id}", "0"))
	if err != nil || link.Host == "" || link.Scheme != "http" && link.Scheme != "https" || !strings.Contains(c.TraceURL, "{trace_id}") {
		return errors.New("--trace-url must be an http or https URL with {trace_id} in it, such as http://localhost:16686/trace/{trace_id}")
	}
	return nil
}

// Server is an [http.Handler], and must be closed.
type Server struct {
	config   Config
	client   *coordinator.Client
	mux      *http.ServeMux
	watchers chan struct{}
}

// New makes a Server, whether or not a coordinator is running yet.
func New(conn *nats.Conn, config Config) (*Server, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config.Timeout = cmp.Or(config.Timeout, 10*time.Second)
	if config.Ready == nil {
		config.Ready = func() error { return nil }
	}
	// A client that does not trace leaves the transaction's span to the coordinator. The span then
	// covers the whole transaction, however early the HTTP request is answered.
	client, err := coordinator.NewClient(conn, coordinator.ClientConfig{
		Namespace:       config.Namespace,
		JetStreamDomain: config.JetStreamDomain,
		TracerProvider:  noop.NewTracerProvider(),
	})
	if err != nil {
		return nil, err
	}
	s := &Server{config: config, client: client, watchers: make(chan struct{}, cmp.Or(config.MaxWatchers, 256))}
	s.mux = newMux(s.Routes())
	return s, nil
}

// Close ends the requests that wait. It leaves the connection open.
func (s *Server) Close() { s.client.Close() }

// ServeHTTP implements [http.Handler].
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.mux.ServeHTTP(w, liftID(r)) }
