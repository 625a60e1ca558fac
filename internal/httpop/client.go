package httpop

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/scope"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Client makes the requests of one agent.
type Client struct{ transport *http.Transport }

// NewClient keeps up to the given number of connections to each host open.
func NewClient(connections int) *Client {
	// A bare transport follows no redirect, and this one has no proxy, so arguments and secrets go
	// only where the agent's file says.
	return &Client{&http.Transport{
		ForceAttemptHTTP2: true, MaxIdleConnsPerHost: connections, IdleConnTimeout: time.Minute,
		TLSHandshakeTimeout: 10 * time.Second, MaxResponseHeaderBytes: 64 << 10,
	}}
}

// Close closes the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// SetsHeader reports whether a header is the agent's own, and so cannot be configured.
func SetsHeader(name string) bool {
	name = http.CanonicalHeaderKey(name)
	return strings.HasPrefix(name, "Syncpoint-") ||
		slices.Contains([]string{"Idempotency-Key", "Traceparent", "Tracestate", "Host", "Content-Length", "Transfer-Encoding", "Connection"}, name)
}

// tokenFor reads the scope itself, since agent.AnswerLater would make the step wait whatever the
// service goes on to say.
func tokenFor(ctx context.Context, to Endpoint) string {
	if in := scope.From(ctx); in != nil && to.mayAnswerLater() {
		return in.Token
	}
	return ""
}

func (c *Client) send(ctx context.Context, to Endpoint, p phase, args json.RawMessage, token string) (answer, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, to.Timeout, fmt.Errorf("no answer within %s", to.Timeout))
	defer cancel()
	if len(args) == 0 {
		args = json.RawMessage("{}")
	}
	request, err := http.NewRequestWithContext(ctx, to.Method, to.URL, bytes.NewReader(args))
	if err != nil {
		// Its own error quotes the URL, which may hold a secret.
		return answer{}, errors.New("the operation's method or URL is malformed")
	}
	setHeaders(request, to, p, token)
	// With it the transport would repeat, unseen, a request whose connection broke. The answer to that
	// repeat would pass for the answer to the first.
	request.GetBody = nil
	var connected atomic.Bool
	response, err := c.transport.RoundTrip(request.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})))
	if err != nil {
		if err = fmt.Errorf("send the %s to the service: %w", p, err); !connected.Load() {
			err = agent.NoEffect(err)
		}
		return answer{}, err
	}
	defer func() { _ = response.Body.Close() }()
	got := answer{status: response.StatusCode, verdict: to.verdictOf(response.StatusCode), retryAfter: response.Header.Get("Retry-After")}
	if got.body, err = io.ReadAll(io.LimitReader(response.Body, protocol.MaxResultBytes+1)); err != nil {
		got.cutShort = fmt.Errorf("read the service's answer to the %s: %w", p, err)
	}
	return got, nil
}

func setHeaders(request *http.Request, to Endpoint, p phase, token string) {
	ctx, header := request.Context(), request.Header
	header.Set("Content-Type", "application/json")
	header.Set("Accept", "application/json, */*;q=0.1")
	header.Set("User-Agent", "syncpoint-agent")
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	maps.Copy(header, to.Header)
	trace := tracing.Inject(ctx)
	for name, value := range map[string]string{
		"Idempotency-Key": agent.IdempotencyKey(ctx), "Syncpoint-Phase": string(p), "Syncpoint-Token": token,
		// With neither a plus sign nor a space left, every decoder reads the id the same way.
		"Syncpoint-Transaction": strings.ReplaceAll(url.QueryEscape(agent.TransactionID(ctx)), "+", "%20"),
		"Traceparent":           trace.Traceparent, "Tracestate": trace.Tracestate,
	} {
		if value != "" {
			header.Set(name, value)
		}
	}
}
