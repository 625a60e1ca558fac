package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Target names a namespace, and the way to it.
type Target struct {
	URLs      string
	Access    process.Access
	Namespace subjects.Namespace
	// Domain is the JetStream domain that has the streams, or empty.
	Domain string
	// Timeout bounds the wait for each answer.
	Timeout time.Duration
}

// exam is one examination over NATS.
type exam struct {
	*Report
	Target
	conn *nats.Conn
	link *jetstream.Link
}

// examine logs in, and runs the checks if that works. Its error is about the target's settings.
func (r *Report) examine(target Target, checks func(*exam)) error {
	if target.Timeout <= 0 {
		return errors.New("--timeout must be more than zero")
	}
	target.Namespace = target.Namespace.OrDefault()
	if err := cmp.Or(subjects.CheckName("namespace", string(target.Namespace)), jetstream.CheckDomain(target.Domain)); err != nil {
		return err
	}
	if _, err := target.Access.Options(); err != nil {
		return err
	}
	quiet, urls := slog.New(slog.DiscardHandler), process.RedactURLs(target.URLs)
	conn, err := process.Dialer{URLs: target.URLs, Name: "syncpoint doctor", Access: target.Access, Logger: quiet}.
		Connect(nats.RetryOnFailedConnect(false), nats.Timeout(target.Timeout))
	if refusal, ok := errors.AsType[*process.Refusal](err); ok {
		r.FailWith(process.ExitUnknown, "login", refusal.What, refusal.Mend)
		return nil
	}
	if err != nil {
		r.FailWith(process.ExitUnknown, "login", err.Error(),
			"start NATS or `coord serve`, or give the address with --nats or NATS_URL; a server with handshake_first needs --tlsfirst")
		return nil
	}
	defer conn.Close()
	link, err := jetstream.NewInDomain(conn, target.Namespace, target.Domain, quiet)
	if err != nil {
		return err
	}
	if e := (&exam{Report: r, Target: target, conn: conn, link: link}); e.takesReplies() {
		r.Okf("login", "connected to %s", urls)
		checks(e)
	}
	return nil
}

// takesReplies comes first, as every other check would wait in vain.
func (e *exam) takesReplies() bool {
	_, err := e.conn.SubscribeSync(e.conn.NewInbox() + ".*")
	if err = errors.Join(err, e.conn.FlushTimeout(e.Timeout)); err != nil {
		e.FailWith(process.ExitUnknown, "login", "NATS does not answer: "+err.Error(), "look at the server's log")
		return false
	}
	if errors.Is(e.conn.LastError(), nats.ErrPermissionViolation) {
		e.FailWith(process.ExitUnknown, "permissions", "this login may not subscribe to its own replies",
			"set --inbox-prefix to the prefix that it may subscribe to, such as _INBOX_ and its name")
		return false
	}
	return true
}

func (e *exam) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, e.Timeout, fmt.Errorf("no answer within %s", e.Timeout))
}
