// Package cli has the commands of coord that are clients of a coordinator.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Options are the settings that all client commands have.
type Options struct {
	URLs      string
	Access    process.Access
	Namespace subjects.Namespace
	// Domain names the JetStream, for the commands that use it themselves.
	Domain string
	JSON   bool
	// ConnectTimeout bounds the wait for a coordinator's first answer, and Timeout the
	// whole command. Zero means no bound.
	ConnectTimeout, Timeout time.Duration
}

// Session is one run of a client command. Each command gives the worst exit status among the
// results that it printed, and an error for what stopped it.
type Session struct {
	options Options
	out     *render.Printer
	stderr  *render.Status

	conn   *nats.Conn
	client *coordinator.Client
	cancel context.CancelFunc
}

// NewSession makes a Session, which must be closed. It connects only when a command has checked
// its input, so that a mistake is reported at once even where no coordinator runs.
func NewSession(options Options, stdout, stderr io.Writer) *Session {
	return &Session{options: options, out: render.NewPrinter(stdout), stderr: render.NewStatus(stderr)}
}

// Close releases the connection.
func (s *Session) Close() {
	if s.cancel != nil {
		s.cancel()
	}
	if s.client != nil {
		s.client.Close()
	}
	if s.conn != nil {
		s.conn.Close()
	}
}

// connect waits for a coordinator, and gives the context for the rest of the command.
func (s *Session) connect(ctx context.Context) (context.Context, error) {
	return s.connectUntil(ctx, func(ctx context.Context) error {
		_, err := s.client.Agents(ctx)
		return err
	})
}

// connectToNATS is connect for a command that needs no coordinator.
func (s *Session) connectToNATS(ctx context.Context) (context.Context, error) {
	return s.connectUntil(ctx, func(ctx context.Context) error {
		for !s.conn.IsConnected() && backoff.Wait(ctx, 10*time.Millisecond) {
			continue
		}
		return ctx.Err()
	})
}

func (s *Session) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(s.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func (s *Session) connectUntil(ctx context.Context, ready func(context.Context) error) (context.Context, error) {
	if s.options.ConnectTimeout < 0 || s.options.Timeout < 0 {
		return nil, errors.New("--timeout and --connect-timeout cannot be negative")
	}
	// A command has someone waiting, so it ends at a refusal where a service would try again.
	ctx, refuse := context.WithCancelCause(ctx)
	dialer := process.Dialer{
		URLs:    s.options.URLs,
		Name:    "coord",
		Access:  s.options.Access,
		Logger:  s.logger(),
		Refused: func(refusal *process.Refusal) { refuse(refusal) },
	}
	var err error
	if s.conn, err = dialer.Connect(); err != nil {
		return nil, err
	}
	config := coordinator.ClientConfig{Namespace: s.options.Namespace, JetStreamDomain: s.options.Domain, Logger: s.logger()}
	if s.client, err = coordinator.NewClient(s.conn, config); err != nil {
		return nil, err
	}
	ctx, s.cancel = within(ctx, s.options.Timeout, "--timeout")
	first, cancel := within(ctx, s.options.ConnectTimeout, "--connect-timeout")
	defer cancel()
	if err := ready(first); err != nil {
		return nil, process.WithStatus(process.ExitUnknown, s.unreachable(first, err))
	}
	return ctx, nil
}

func within(ctx context.Context, limit time.Duration, flag string) (context.Context, context.CancelFunc) {
	if limit == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, limit, fmt.Errorf("%s of %s passed", flag, limit))
}

func (s *Session) unreachable(ctx context.Context, err error) error {
	urls := process.RedactURLs(s.options.URLs)
	if refusal, ok := errors.AsType[*process.Refusal](context.Cause(ctx)); ok {
		return refusal
	}
	switch {
	case ctx.Err() == nil:
		return err
	case s.conn.IsConnected():
		return fmt.Errorf("no coordinator of namespace %q answered at %s (%w): start `coord serve` there, or check --namespace",
			s.options.Namespace.OrDefault(), urls, context.Cause(ctx))
	default:
		return fmt.Errorf("cannot reach NATS at %s (%w): start `coord serve`, or give the address with --nats or NATS_URL",
			urls, context.Cause(ctx))
	}
}

// notef tells the user something that is not a result.
func (s *Session) notef(format string, args ...any) {
	_, _ = fmt.Fprintln(s.stderr, "coord:", render.Escape(fmt.Sprintf(format, args...)))
}

// written is an error if results were lost on their way out, which leaves them unknown to the caller.
func (s *Session) written() error {
	if err := s.out.Err(); err != nil {
		return process.WithStatus(process.ExitUnknown, fmt.Errorf("write the results: %w", err))
	}
	return nil
}

// statusOf is the exit status for a result that a caller has waited for.
func statusOf(r protocol.Result) int { return process.ExitStatus(r.Err()) }
