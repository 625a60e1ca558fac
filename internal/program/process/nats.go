package process

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

const reconnectWait = 250 * time.Millisecond

// EmbeddedName is the name of the NATS server in `coord serve`, which always syncs.
const EmbeddedName = "syncpoint-embedded"

// Dialer describes a connection to NATS.
type Dialer struct {
	// URLs are separated by commas. Credentials in them outrank those of Access.
	URLs string
	// Name is what the server's monitoring shows.
	Name   string
	Access Access
	Logger *slog.Logger
	// Refused gets the errors that waiting does not mend. If it is nil, they are logged.
	Refused func(*Refusal)
}

// Connect is [Dialer.Connect] without a login.
func Connect(urls, name string, logger *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	return Dialer{URLs: urls, Name: name, Logger: logger}.Connect(extra...)
}

// Connect gives a connection that never gives up, whether or not a server is running yet or
// takes the login. It fails only for URLs or options that cannot work.
func (d Dialer) Connect(extra ...nats.Option) (*nats.Conn, error) {
	login, err := d.Access.Options()
	if err != nil {
		return nil, err
	}
	urls := d.URLs
	conn, err := nats.Connect(urls, slices.Concat(d.handlers(), login, []nats.Option{
		nats.Name(d.Name), nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(reconnectWait), nats.ReconnectJitter(reconnectWait/5, reconnectWait/5),
		// A link that swallows packets is found in seconds, where the default takes minutes.
		nats.PingInterval(5 * time.Second), nats.MaxPingsOutstanding(3),
	}, extra)...)
	if _, ok := errors.AsType[*url.Error](err); ok {
		// The parser's error quotes the URL, with its password.
		return nil, fmt.Errorf("%q is not a NATS URL: write nats://HOST:PORT, with special characters in a password percent-encoded",
			RedactURLs(urls))
	}
	if err != nil {
		if refusal := refusalOf(err); refusal != nil {
			return nil, refusal
		}
		return nil, fmt.Errorf("connect to NATS at %s: %w", RedactURLs(urls), err)
	}
	return conn, nil
}

// handlers log one line for each new cause, not four a second. nats.go calls them one at a time.
func (d Dialer) handlers() []nats.Option {
	const remembered = 64
	logged := map[string]bool{}
	failed := func(message string, err error) {
		level := slog.LevelWarn
		if refusal := refusalOf(err); refusal != nil {
			if d.Refused != nil {
				d.Refused(refusal)
				return
			}
			level, message, err = slog.LevelError, "no access to NATS; trying again", refusal
		}
		if len(logged) >= remembered {
			clear(logged)
		}
		if !logged[err.Error()] {
			logged[err.Error()] = true
			d.Logger.Log(context.Background(), level, message, "url", RedactURLs(d.URLs), "error", err)
		}
	}
	connected := func(conn *nats.Conn) {
		clear(logged)
		d.Logger.Info("connected to NATS", "url", RedactURLs(conn.ConnectedUrl()))
	}
	return []nats.Option{
		nats.NoCallbacksAfterClientClose(), nats.ConnectHandler(connected), nats.ReconnectHandler(connected),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				d.Logger.Warn("lost the connection to NATS; reconnecting", "error", err)
			}
		}),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) { failed("cannot reach NATS; trying again", err) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { failed("NATS reports an error", err) }),
	}
}

// RedactURLs hides the credentials in comma-separated URLs. The user name goes too, as it may
// be a token. It works on the text, since a URL that does not parse has secrets as well.
func RedactURLs(urls string) string {
	var shown []string
	for rest := urls; rest != ""; {
		scheme := ""
		if before, after, found := strings.Cut(rest, "://"); found && !strings.ContainsAny(before, ":@,") {
			scheme, rest = before+"://", after
		}
		// A password may have a comma, so all up to the last @ before the next URL is secret.
		own, _, _ := strings.Cut(rest, "://")
		if at := strings.LastIndexByte(own, '@'); at >= 0 {
			scheme, rest = scheme+"***@", rest[at+1:]
		}
		var address string
		address, rest, _ = strings.Cut(rest, ",")
		shown = append(shown, scheme+address)
	}
	return strings.Join(shown, ",")
}
