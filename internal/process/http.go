package process

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// Health gives a mux with /healthz, which answers while the process runs, and /readyz, which
// answers 503 with the cause while ready gives an error. Callers may add routes.
func Health(ready func() error) *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	return mux
}

// HTTPServer is a running listener.
type HTTPServer struct {
	server  *http.Server
	address string
	stopped chan struct{}
}

// ListenHTTP serves the handler at HOST:PORT until Close, and logs the address. It outlasts
// the context, so that probes are answered during a drain.
func ListenHTTP(ctx context.Context, address string, handler http.Handler, logger *slog.Logger) (*HTTPServer, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("serve HTTP: %w", err)
	}
	s := &HTTPServer{address: listener.Addr().String(), stopped: make(chan struct{}), server: &http.Server{
		Handler: handler, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn), MaxHeaderBytes: 64 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}}
	logger.Info("serving HTTP", "url", "http://"+s.address)
	go func() {
		defer close(s.stopped)
		if err := s.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("the HTTP listener failed", "error", err)
		}
	}()
	return s, nil
}

// Addr gives HOST:PORT, with the real port if 0 was asked for.
func (s *HTTPServer) Addr() string { return s.address }

// Close gives running requests a moment to finish, and then ends them.
func (s *HTTPServer) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close()
	}
	<-s.stopped
}
