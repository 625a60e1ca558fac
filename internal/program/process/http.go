package process

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// HTTPServer is a running listener.
type HTTPServer struct {
	server *http.Server
	url    string
	// endWaits ends the contexts of the requests.
	endWaits context.CancelCauseFunc
	stopped  chan struct{}
}

// ListenHTTP serves the handler behind the config's guards until Close, and logs the address. It
// outlasts the context, so that probes are answered during a drain.
func ListenHTTP(ctx context.Context, config HTTPConfig, handler http.Handler, logger *slog.Logger) (*HTTPServer, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	secure, err := config.tlsConfig()
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", config.Address)
	if err != nil {
		return nil, fmt.Errorf("serve HTTP: %w", err)
	}
	url := "http://" + listener.Addr().String()
	if secure != nil {
		listener, url = tls.NewListener(listener, secure), "https://"+listener.Addr().String()
	} else if !isLoopback(hostName(config.Address)) {
		logger.Warn("the HTTP token crosses the network in the clear: use --http-cert and --http-key, unless a proxy adds TLS")
	}
	requests, endWaits := context.WithCancelCause(context.WithoutCancel(ctx))
	s := &HTTPServer{url: url, endWaits: endWaits, stopped: make(chan struct{}), server: &http.Server{
		Handler: config.guard(handler), BaseContext: func(net.Listener) context.Context { return requests },
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn), MaxHeaderBytes: 64 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}}
	logger.Info("serving HTTP", "url", url)
	go func() {
		defer close(s.stopped)
		if err := s.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("the HTTP listener failed", "error", err)
		}
	}()
	return s, nil
}

// URL has the real port if 0 was asked for.
func (s *HTTPServer) URL() string { return s.url }

var errStopping = errors.New("the server is stopping")

// Close gives running requests a moment to finish. Those that still wait are then told to stop,
// so that their callers get an answer and not a broken connection.
func (s *HTTPServer) Close() {
	defer s.endWaits(errStopping)
	defer time.AfterFunc(500*time.Millisecond, func() { s.endWaits(errStopping) }).Stop()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close()
	}
	<-s.stopped
}
