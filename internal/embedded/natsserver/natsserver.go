// Package natsserver embeds a NATS server with JetStream that syncs every write to disk.
package natsserver

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// Server is a running server.
type Server struct{ *server.Server }

// Start starts a server, and returns once it takes connections.
func Start(config Config) (*Server, error) {
	s, err := build(config)
	if err != nil {
		return nil, err
	}
	log := &logger{Logger: config.Logger, fatal: make(chan string, 1)}
	if log.Logger == nil {
		log.Logger = slog.New(slog.DiscardHandler)
	}
	s.SetLogger(log, false, false)
	s.Start()
	// ReadyForConnections polls every 25 ms, which would be most of a test's set-up.
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		select {
		case message := <-log.fatal:
			s.Shutdown()
			return nil, errors.New("embedded NATS: " + message)
		default:
		}
		if s.Addr() != nil && s.ReadyForConnections(time.Millisecond) {
			return &Server{s}, nil
		}
	}
	s.Shutdown()
	return nil, errors.New("embedded NATS did not start within a minute")
}

// Stop stops the server, and waits for it.
func (s *Server) Stop() {
	// A stream that the server makes while it shuts down is never closed.
	for deadline := time.Now().Add(time.Second); s.hasAPIRequests() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	s.Shutdown()
	s.WaitForShutdown()
}

// Store gives the bytes that the server stores for all accounts, and may store.
func (s *Server) Store() (used, limit int64) {
	info, err := s.Jsz(nil)
	if err != nil {
		return 0, 0
	}
	return int64(info.Store), info.Config.MaxStore //nolint:gosec // The server counts it in an int64.
}

func (s *Server) hasAPIRequests() bool {
	info, err := s.Jsz(nil)
	return err == nil && info.API.Inflight > 0
}

// logger turns the server's fatal errors, such as a port in use, into an error of Start.
type logger struct {
	*slog.Logger
	fatal chan string
}

func (l *logger) Noticef(string, ...any) {}
func (l *logger) Debugf(string, ...any)  {}
func (l *logger) Tracef(string, ...any)  {}

func (l *logger) Warnf(format string, args ...any) { l.Warn("NATS: " + fmt.Sprintf(format, args...)) }

func (l *logger) Errorf(format string, args ...any) { l.Error("NATS: " + fmt.Sprintf(format, args...)) }

func (l *logger) Fatalf(format string, args ...any) {
	select {
	case l.fatal <- strings.TrimSpace(fmt.Sprintf(format, args...)):
	default:
	}
}
