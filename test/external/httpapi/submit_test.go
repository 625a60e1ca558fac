package httpapi_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
	"github.com/syncpoint-go/syncpoint/tracing"
)

const submit = "/v1/transactions"

func TestSubmitAnswers200WithEveryOutcomeWhateverTheContentType(t *testing.T) {
	f := newFixture(t)
	first := f.post(submit, pair("t", "add", 2), "Content-Type: application/x-www-form-urlencoded").is(200, protocol.Committed)
	if again := f.post(submit, pair("t", "add", 2)).is(200, protocol.Committed); again.Attempt != first.Attempt {
		t.Error("the same request ran again")
	}
	f.post(submit, pair("no", "add", -2), "Content-Type: application/json").has(200, "-2 is negative").is(200, protocol.RolledBack)
	saga := f.post(submit, "steps:\n- {agent: a, op: add, args: 1}\n- {agent: b, op: add, args: -1}\n", "Content-Type: application/yaml")
	saga.is(200, protocol.Compensated)
	f.get(saga.header.Get("Location")).has(200, `"timeline"`).is(200, protocol.Compensated)
}

func TestBadRequestsAreProblemsThatSayWhatIsWrong(t *testing.T) {
	f := newFixture(t)
	f.post(submit, pair("t", "add", 1)).has(200)
	f.post(submit, pair("t", "add", 2)).fails(409, protocol.CodeIDReused, `"id":"t"`)
	for body, want := range map[string]string{
		"": "empty", `{"branches": [`: "line 1", `{"branchez": []}`: "branchez", "\xff": "line 1", pair("u", "nothing", 1): "nothing",
		pair("u", "add", 1) + "\n" + pair("v", "add", 1): "one at a time",
	} {
		f.post(submit, body).fails(400, protocol.CodeInvalid, want)
	}
	f.get(submit+"/u").fails(404, protocol.CodeNotFound)
	for _, query := range []string{"wait=soon", "wait=6m", "wait=-1s", "wiat=false", "wait=1s&wait=2s", "wait=%zz"} {
		f.post(submit+"?"+query, pair("u", "add", 1)).fails(400, protocol.CodeInvalid)
	}
	f.post(submit, strings.Repeat(" ", txfile.MaxRowBytes+1)).fails(413, problem.TooLarge)
	f.get(submit+"/a/b").fails(404, protocol.CodeNotFound, "%2F")
	f.get(submit+"/%ff").fails(400, protocol.CodeInvalid)
	f.get(submit+"/t?id=u").fails(400, protocol.CodeInvalid)
	f.get(submit+"/"+strings.Repeat("x", protocol.MaxIDBytes+1)).fails(400, protocol.CodeInvalid)
	if allow := f.call(http.MethodDelete, submit, "").fails(405, problem.MethodNotAllowed).header.Get("Allow"); allow != "POST, GET" {
		t.Errorf("Allow is %q", allow)
	}
}

func TestA202SurvivesACrashOfTheCoordinator(t *testing.T) {
	for _, wait := range []string{"false", "50ms"} {
		t.Run(wait, func(t *testing.T) {
			f := newFixture(t)
			accepted := f.post(submit+"?wait="+wait, pair("", "hold", 1))
			id, location := accepted.is(202, protocol.Pending).ID, accepted.header.Get("Location")
			f.get(location+"?wait=20ms").is(200, protocol.Pending)
			f.Coordinator().Crash()
			f.Coordinator().Restart()
			f.release()
			if got := f.get(location+"?wait=1m").is(200, protocol.Committed).ID; got != id {
				t.Errorf("%s leads to %q, not %q", location, got, id)
			}
		})
	}
}

func TestAnyIDIsFoundByItsLocationEscapedAndInTheQuery(t *testing.T) {
	f := newFixture(t)
	for _, id := range []string{".", "..", "/", "-", "a/../b", "//x/", "t/force", "a b+c", "100%", "%2F", "?x#y", "é\n✓", `"<&>`} {
		location := f.post(submit, pair(id, "add", 1)).has(200).header.Get("Location")
		escaped := submit + "/" + url.PathEscape(id)
		// A client resolves a Location as a browser would.
		resolved, err := new(url.URL).Parse(location)
		must(t, err)
		for _, path := range []string{
			resolved.String(), escaped, strings.ReplaceAll(escaped, ".", "%2E"), submit + "/-?id=" + url.QueryEscape(id),
		} {
			if got := f.get(path).is(200, protocol.Committed).ID; got != id {
				t.Errorf("%s gives %q, want %q", path, got, id)
			}
		}
		f.post(escaped+"/forget", "").fails(409, protocol.CodeWrongState)
	}
}

func TestTheTransactionsOneSpanIsUnderTheCallersTraceparent(t *testing.T) {
	const trace, parent = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	f := newFixture(t)
	f.post(submit+"?wait=20ms", pair("t", "hold", 1), "traceparent: 00-"+trace+"-"+parent+"-01").has(202, trace)
	f.release()
	if tree := f.SpanTree("t"); strings.Count(tree, tracing.SpanTransaction) != 1 || !strings.Contains(tree, tracing.SpanCommitWave) {
		t.Errorf("the trace is\n%s", tree)
	}
	for _, span := range f.Spans() {
		if span.Name() == tracing.SpanTransaction && span.Parent().SpanID().String() != parent {
			t.Errorf("its parent is %s", span.Parent().SpanID())
		}
	}
	if f.post(submit, pair("u", "add", 1), "traceparent: nonsense").is(200, protocol.Committed).TraceID == "" {
		t.Error("without a caller's span, no trace is started")
	}
}

func TestBusyAndUnavailableAskForARetryAndAnUnknownOutcomeSaysSo(t *testing.T) {
	t.Parallel()
	f := serve(t, testenv.NewWith(t, coordinator.Config{MaxUnfinished: 1}), httpapi.Config{Timeout: 3 * time.Second}, process.HTTPConfig{})
	f.post(submit+"?wait=false", pair("first", "hold", 1)).has(202)
	busy := f.post(submit, pair("second", "add", 1)).fails(429, protocol.CodeBusy)
	f.release()
	f.Finished("first")

	f.Coordinator().Cut()
	f.post(submit+"?wait=20ms", pair("third", "add", 1)).fails(504, protocol.CodeUnknown, `"id":"third"`)
	unavailable := f.get(submit+"/first").fails(503, protocol.CodeUnavailable)
	if busy.header.Get("Retry-After") == "" || unavailable.header.Get("Retry-After") == "" {
		t.Error("Retry-After is missing")
	}
}

func TestACallerWhoWaitsIsAnsweredWhenTheServerStops(t *testing.T) {
	f := newFixture(t)
	go func() {
		f.await("t", "has started", func(protocol.Result) bool { return true })
		f.listener.Close()
	}()
	f.post(submit, pair("t", "hold", 1)).fails(504, protocol.CodeUnknown, "the server is stopping")
}
