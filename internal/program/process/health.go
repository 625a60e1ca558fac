package process

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Health gives a mux with /healthz, /readyz and /metrics, which is not found if metrics is nil.
func Health(ready func() error, metrics http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", Alive)
	mux.Handle("GET /readyz", Ready(ready))
	mux.Handle("GET /metrics", Require(RoleClient, cmp.Or(metrics, http.NotFoundHandler())))
	return mux
}

// Alive answers for as long as the process runs.
func Alive(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") }

// Ready answers 503 while ready gives an error. The cause names hosts and databases, so only
// callers with a token are told it.
func Ready(ready func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch err := ready(); {
		case err == nil:
			_, _ = fmt.Fprintln(w, "ready")
		case roleOf(r) == RoleAnyone:
			problem.Writef(w, protocol.CodeUnavailable, "not ready")
		default:
			problem.Writef(w, protocol.CodeUnavailable, "%v", err)
		}
	}
}
