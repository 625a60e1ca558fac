package httpop

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/participant/cause"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Client makes the requests of one agent.
type Client struct {
	transport
	// unanswered has the keys of the calls that may still be running at the service.
	unanswered recent
}

type transport interface {
	// exchange gives an [agent.NoEffect] for a request that is known not to have arrived.
	exchange(ctx context.Context, r request) (answer, error)
	// escape makes a text safe for a placeholder.
	escape(text string) (string, error)
	Close()
}

type request struct {
	method, target string
	header         http.Header
	body           []byte
}

var ownHeaders = []string{"Idempotency-Key", "Traceparent", "Tracestate", "Host", "Content-Length", "Transfer-Encoding", "Connection"}

// SetsHeader reports whether a header is the agent's own, and so cannot be configured.
func SetsHeader(name string) bool {
	name = http.CanonicalHeaderKey(name)
	return strings.HasPrefix(name, "Syncpoint-") || slices.Contains(ownHeaders, name)
}

// tokenFor reads the scope itself, since agent.AnswerLater would make the step wait whatever the
// service goes on to say.
func tokenFor(ctx context.Context, to Endpoint) string {
	if in := scope.From(ctx); in != nil && to.mayAnswerLater() {
		return in.Token
	}
	return ""
}

func (c *Client) send(ctx context.Context, to Endpoint, p phase, in inputs, token string) (answer, error) {
	target, err := in.target(to, c.escape)
	if err != nil {
		return answer{}, fmt.Errorf("the %s cannot be sent: %w", p, err)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, to.Timeout, cause.Plain("no answer within "+to.Timeout.String()))
	defer cancel()
	got, err := c.exchange(ctx, request{method: to.Method, target: target, header: headerFor(ctx, to, p, token), body: in.body(to.Body)})
	if err != nil {
		return answer{}, fmt.Errorf("send the %s to the service: %w", p, err)
	}
	got.verdict = to.verdictOf(got.status)
	if got.cutShort != nil {
		got.cutShort = fmt.Errorf("read the service's answer to the %s: %w", p, got.cutShort)
	}
	return got, nil
}

func headerFor(ctx context.Context, to Endpoint, p phase, token string) http.Header {
	header := http.Header{"Content-Type": {"application/json"}}
	maps.Copy(header, to.Header)
	trace := tracing.Inject(ctx)
	for name, value := range map[string]string{
		"Idempotency-Key": agent.IdempotencyKey(ctx), "Syncpoint-Phase": string(p), "Syncpoint-Token": token,
		"Syncpoint-Transaction": percentEncode(agent.TransactionID(ctx)),
		"Traceparent":           trace.Traceparent, "Tracestate": trace.Tracestate,
	} {
		if value != "" {
			header.Set(name, value)
		}
	}
	return header
}
