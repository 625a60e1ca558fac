package process

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

const reconnectWait = 250 * time.Millisecond

// Connect gives a connection to the comma-separated URLs that never gives up, whether or not
// a server is running yet. It fails only for URLs or options that cannot work. The name is
// what the server's monitoring shows.
func Connect(urls, name string, logger *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	// One line for each new cause, not four a second.
	var lastFailure atomic.Value
	connected := func(conn *nats.Conn) {
		lastFailure.Store("")
		logger.Info("connected to NATS", "url", RedactURLs(conn.ConnectedUrl()))
	}
	options := []nats.Option{
		nats.Name(name), nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(reconnectWait), nats.ReconnectJitter(reconnectWait/5, reconnectWait/5),
		// A link that swallows packets is found in seconds, where the default takes minutes.
		nats.PingInterval(5 * time.Second), nats.MaxPingsOutstanding(3),
		nats.NoCallbacksAfterClientClose(), nats.ConnectHandler(connected), nats.ReconnectHandler(connected),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				logger.Warn("lost the connection to NATS; reconnecting", "error", err)
			}
		}),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			if lastFailure.Swap(err.Error()) != err.Error() {
				logger.Warn("cannot reach NATS; trying again", "url", RedactURLs(urls), "error", err)
			}
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if lastFailure.Swap(err.Error()) != err.Error() {
				logger.Warn("NATS reports an error", "error", err)
			}
		}),
	}
	conn, err := nats.Connect(urls, append(options, extra...)...)
	if _, ok := errors.AsType[*url.Error](err); ok {
		// The parser's error quotes the URL, with its password.
		return nil, fmt.Errorf("%q is not a NATS URL: write nats://HOST:PORT, with special characters in a password percent-encoded", RedactURLs(urls))
	}
	if err != nil {
		return nil, fmt.Errorf("connect to NATS at %s: %w", RedactURLs(urls), err)
	}
	return conn, nil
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
