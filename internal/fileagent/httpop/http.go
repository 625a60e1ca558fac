package httpop

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
)

type overHTTP struct{ *http.Transport }

// NewClient keeps up to the given number of connections to each host open.
func NewClient(connections int) *Client {
	// A bare transport follows no redirect, and this one has no proxy, so arguments and secrets go
	// only where the agent's file says. A body that it failed to unpack would pass for one that broke off.
	return &Client{transport: overHTTP{&http.Transport{
		ForceAttemptHTTP2: true, MaxIdleConnsPerHost: connections, IdleConnTimeout: time.Minute,
		TLSHandshakeTimeout: 10 * time.Second, MaxResponseHeaderBytes: 64 << 10, DisableCompression: true,
	}}}
}

// Close closes the idle connections.
func (t overHTTP) Close() { t.CloseIdleConnections() }

func (overHTTP) escape(text string) (string, error) { return escapeSegment(text) }

func (t overHTTP) exchange(ctx context.Context, r request) (answer, error) {
	var connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	sent, err := http.NewRequestWithContext(ctx, r.method, r.target, bytes.NewReader(r.body))
	if err != nil {
		// Its own error quotes the URL, which may hold a secret.
		return answer{}, agent.NoEffect(errors.New("the operation's method or URL is malformed"))
	}
	sent.Header = http.Header{"Accept": {"application/json, */*;q=0.1"}, "Accept-Encoding": {"gzip"}, "User-Agent": {"syncpoint-agent"}}
	if user := sent.URL.User; user != nil {
		password, _ := user.Password()
		sent.SetBasicAuth(user.Username(), password)
	}
	maps.Copy(sent.Header, r.header)
	// With it the transport would repeat, unseen, a request whose connection broke. The answer to that
	// repeat would pass for the answer to the first.
	sent.GetBody = nil
	response, err := t.RoundTrip(sent)
	if err != nil && !connected.Load() {
		return answer{}, agent.NoEffect(err)
	} else if err != nil {
		return answer{}, err
	}
	defer func() { _ = response.Body.Close() }()
	got := answer{status: response.StatusCode, header: response.Header}
	got.body, got.cutShort = io.ReadAll(io.LimitReader(response.Body, maxBodyBytes+1))
	return got, nil
}
