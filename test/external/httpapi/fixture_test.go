package httpapi_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

var loadDocument = sync.OnceValues(func() (*openapi3.T, error) {
	return openapi3.NewLoader().LoadFromFile("../../../internal/web/httpapi/openapi.yaml")
})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is a server with the agents a and b. Each response is held to the OpenAPI document.
type fixture struct {
	*testenv.Env
	t        *testing.T
	server   *httpapi.Server
	listener *process.HTTPServer
	// release lets the operation "hold" return. tokens gets those of the operation "later".
	release func()
	tokens  chan string
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	return serve(t, testenv.New(t), httpapi.Config{}, process.HTTPConfig{})
}

func serve(t *testing.T, env *testenv.Env, config httpapi.Config, guards process.HTTPConfig) *fixture {
	released := make(chan struct{})
	f := &fixture{Env: env, t: t, release: sync.OnceFunc(func() { close(released) }), tokens: make(chan string, 8)}
	add := func(ctx context.Context, tx *memory.Tx, n int64) (int64, error) {
		if n < 0 {
			return 0, agent.Refuse("%d is negative", n)
		}
		return tx.Add(ctx, agent.TransactionID(ctx), n)
	}
	undo := func(_ context.Context, _ *memory.Tx, n, _ int64) error {
		if n == cannotBeUndone {
			return errors.New("it cannot be undone")
		}
		return nil
	}
	for _, name := range []string{"a", "b"} {
		a := testenv.Agent(env, name, memory.New(memory.NewStore()))
		agent.Handle(a, "add", add).Compensate(undo)
		agent.Handle(a, "hold", func(ctx context.Context, tx *memory.Tx, n int64) (int64, error) {
			select {
			case <-released:
				return add(ctx, tx, n)
			case <-ctx.Done():
				return 0, ctx.Err()
			}
		})
		agent.Handle(a, "later", func(ctx context.Context, _ *memory.Tx, _ int64) (int64, error) {
			token, err := agent.AnswerLater(ctx)
			f.tokens <- token
			return 0, err
		}).Compensate(undo)
	}
	t.Cleanup(f.release)
	var err error
	f.server, err = httpapi.New(env.Conn(), config)
	must(t, err)
	t.Cleanup(f.server.Close)
	guards.Address = "127.0.0.1:0"
	f.listener, err = process.ListenHTTP(t.Context(), guards, f.server, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(f.listener.Close)
	return f
}

const cannotBeUndone = 13

// pair is a transaction in which a adds one, and b runs the operation.
func pair(id, op string, n int) string {
	quoted, _ := json.Marshal(id) //nolint:errchkjson // It is a string.
	return fmt.Sprintf(`{"id": %s, "branches": [{"agent": "a", "op": "add", "args": 1}, {"agent": "b", "op": %q, "args": %d}]}`,
		quoted, op, n)
}

type reply struct {
	t      *testing.T
	status int
	header http.Header
	body   []byte
}

// open sends a request with headers as "Name: value", and leaves its body to be read.
func (f *fixture) open(method, path, body string, headers ...string) *http.Response {
	f.t.Helper()
	request, err := http.NewRequestWithContext(f.t.Context(), method, f.listener.URL()+path, strings.NewReader(body))
	must(f.t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	must(f.t, err)
	return response
}

func (f *fixture) call(method, path, body string, headers ...string) reply {
	f.t.Helper()
	response := f.open(method, path, body, headers...)
	defer func() { _ = response.Body.Close() }()
	content, err := io.ReadAll(response.Body)
	must(f.t, err)
	f.holdToDocument(response, content)
	return reply{f.t, response.StatusCode, response.Header, content}
}

func (f *fixture) get(path string, headers ...string) reply {
	f.t.Helper()
	return f.call(http.MethodGet, path, "", headers...)
}

func (f *fixture) post(path, body string, headers ...string) reply {
	f.t.Helper()
	return f.call(http.MethodPost, path, body, headers...)
}

func (f *fixture) holdToDocument(response *http.Response, body []byte) {
	f.t.Helper()
	spec, err := loadDocument()
	must(f.t, err)
	pattern := f.server.Pattern(response.Request)
	method, path, routed := strings.Cut(strings.TrimSuffix(pattern, "{$}"), " ")
	if !routed {
		return
	}
	item := spec.Paths.Value(path)
	route := &routers.Route{Spec: spec, Path: path, PathItem: item, Method: method, Operation: item.GetOperation(method)}
	must(f.t, openapi3filter.ValidateResponse(f.t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: response.Request, Route: route},
		Status:                 response.StatusCode, Header: response.Header, Body: io.NopCloser(bytes.NewReader(body)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	}))
}

func decode[T any](r reply, status int) (value T) {
	r.t.Helper()
	must(r.t, json.Unmarshal(r.has(status).body, &value))
	return value
}

func (r reply) has(status int, texts ...string) reply {
	r.t.Helper()
	if r.status != status || slices.ContainsFunc(texts, func(text string) bool { return !bytes.Contains(r.body, []byte(text)) }) {
		r.t.Fatalf("got %d %.2000s\nwant %d with %q", r.status, r.body, status, texts)
	}
	return r
}

func (r reply) is(status int, outcome protocol.Outcome) protocol.Result {
	r.t.Helper()
	result := decode[protocol.Result](r, status)
	if result.Outcome != outcome {
		r.t.Fatalf("got %s, want the outcome %s", r.body, outcome)
	}
	return result
}

func (r reply) fails(status int, code protocol.Code, texts ...string) reply {
	r.t.Helper()
	got := decode[problem.Details](r.has(status, texts...), status)
	if got.Code != code || got.Status != status || r.header.Get("Content-Type") != "application/problem+json" {
		r.t.Fatalf("got %s as %s, want a problem with the code %s", r.body, r.header.Get("Content-Type"), code)
	}
	return r
}

func (f *fixture) await(id, what string, reached func(protocol.Result) bool) {
	f.t.Helper()
	f.Eventually(id+" "+what, func() bool {
		result, err := f.Client().Lookup(f.t.Context(), id)
		return err == nil && reached(result)
	})
}
