package httpapi

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/console"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Route is a method and a path, with the role that may use it.
type Route struct {
	Method, Path string
	Role         process.Role
	handler      http.Handler
}

// endpoint is a handler whose error becomes the answer.
type endpoint func(w http.ResponseWriter, r *http.Request) error

func (e endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := e(w, r); err != nil {
		problem.Write(w, err)
	}
}

// Pattern returns the pattern of the route that serves the request.
func (s *Server) Pattern(r *http.Request) string {
	_, pattern := s.mux.Handler(liftID(r))
	return pattern
}

// Routes lists what the server offers.
func (s *Server) Routes() []Route {
	const get, post = http.MethodGet, http.MethodPost
	return []Route{
		{post, "/v1/transactions", process.RoleClient, endpoint(s.submit)},
		{get, "/v1/transactions", process.RoleClient, endpoint(s.list)},
		{get, "/v1/transactions/{id}", process.RoleClient, endpoint(s.lookup)},
		{get, "/v1/transactions/{id}/watch", process.RoleClient, endpoint(s.watch)},
		{post, "/v1/transactions/{id}/signal", process.RoleClient, endpoint(s.signal)},
		{post, "/v1/queue", process.RoleClient, endpoint(s.enqueue)},
		{get, "/v1/queue", process.RoleClient, endpoint(s.queue)},
		{post, "/v1/check", process.RoleClient, endpoint(s.check)},
		{post, "/v1/steps/{token}/complete", process.RoleClient, endpoint(s.complete)},
		{post, "/v1/steps/{token}/refuse", process.RoleClient, endpoint(s.refuse)},
		{get, "/v1/trouble", process.RoleClient, endpoint(s.trouble)},
		{get, "/v1/agents", process.RoleClient, endpoint(s.agents)},
		{get, "/v1/status", process.RoleClient, endpoint(s.status)},
		{get, "/metrics", process.RoleClient, endpoint(s.metrics)},

		{post, "/v1/transactions/{id}/cancel", process.RoleOperator, s.plainVerb(coordinator.Operator.Cancel)},
		{post, "/v1/transactions/{id}/retry", process.RoleOperator, s.plainVerb(coordinator.Operator.Retry)},
		{post, "/v1/transactions/{id}/cancel-resync", process.RoleOperator, s.plainVerb(coordinator.Operator.CancelResync)},
		{post, "/v1/transactions/{id}/forget", process.RoleOperator, s.plainVerb(coordinator.Operator.Forget)},
		{post, "/v1/transactions/{id}/force", process.RoleOperator, endpoint(s.force)},
		{post, "/v1/transactions/{id}/mark-compensated", process.RoleOperator, s.stepVerb(coordinator.Operator.MarkCompensated)},
		{post, "/v1/transactions/{id}/mark-done", process.RoleOperator, endpoint(s.markDone)},
		{post, "/v1/transactions/{id}/mark-refused", process.RoleOperator, s.stepVerb(coordinator.Operator.MarkRefused)},
		{post, "/v1/transactions/{id}/terminate", process.RoleOperator, s.plainVerb(coordinator.Operator.Terminate)},
		{get, "/v1/bulk/{verb}", process.RoleOperator, endpoint(s.countBulk)},
		{post, "/v1/bulk/{verb}", process.RoleOperator, endpoint(s.runBulk)},
		{post, "/v1/agents/{agent}/retire", process.RoleOperator, endpoint(s.retire)},
		{post, "/v1/accept-journal", process.RoleOperator, endpoint(s.acceptJournal)},

		{get, "/healthz", process.RoleAnyone, http.HandlerFunc(process.Alive)},
		{get, "/readyz", process.RoleAnyone, process.Ready(s.config.Ready)},
		{get, "/openapi.yaml", process.RoleAnyone, http.HandlerFunc(serveDocument)},
		// The console's files hold no data, and must load before it can ask for a token.
		{get, "/", process.RoleAnyone, http.HandlerFunc(console.ServePage)},
		{get, "/console/{file}", process.RoleAnyone, http.HandlerFunc(console.ServeFile)},
	}
}

// newMux also answers what matches no route, since the mux would do that in plain text.
func newMux(routes []Route) *http.ServeMux {
	mux := http.NewServeMux()
	methods := map[string][]string{}
	for _, r := range routes {
		if r.Path == "/" {
			r.Path = "/{$}"
		}
		mux.Handle(r.Method+" "+r.Path, process.Require(r.Role, r.handler))
		methods[r.Path] = append(methods[r.Path], r.Method)
	}
	for _, path := range slices.Sorted(maps.Keys(methods)) {
		allowed := strings.Join(methods[path], ", ")
		mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", allowed)
			problem.Writef(w, problem.MethodNotAllowed, "this path takes %s", allowed)
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		problem.Writef(w, protocol.CodeNotFound, "there is no such path: /openapi.yaml lists them, and a slash in an id is written %%2F")
	})
	return mux
}

func serveDocument(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(document)
}

func (s *Server) metrics(w http.ResponseWriter, r *http.Request) error {
	if s.config.Metrics == nil {
		return protocol.Errorf(protocol.CodeNotFound, "", "this server has no metrics")
	}
	s.config.Metrics.ServeHTTP(w, r)
	return nil
}
