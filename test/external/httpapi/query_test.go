package httpapi_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestListFiltersAndPages(t *testing.T) {
	f := newFixture(t)
	f.get(submit).has(200, `"results":[]`)
	for i, n := range []int{1, -1, 1, 1} {
		f.post(submit, pair(fmt.Sprint(i), "add", n)).has(200)
		f.Finished(fmt.Sprint(i))
	}
	f.post(submit+"?wait=false", "id: open\nsteps: [{agent: a, op: later}]").has(202)
	for query, want := range map[string]string{
		"limit=2": "open 3 2 1 0", "outcome=committed&limit=1": "3 2 0", "outcome=rolled_back": "1",
		"agent=b&unfinished=false": "3 2 1 0", "unfinished&agent=a&outcome=pending": "open", "attention=true": "",
	} {
		var ids []string
		for page, first := (protocol.Page{}), true; first || page.Next != ""; first = false {
			page = decode[protocol.Page](f.get(submit+"?"+query+"&cursor="+page.Next), 200)
			for _, result := range page.Results {
				ids = append(ids, result.ID)
			}
		}
		if got := strings.Join(ids, " "); got != want {
			t.Errorf("%s gives %q, want %q", query, got, want)
		}
	}
	for _, query := range []string{"limit=0", "limit=1001", "limit=x", "outcome=done", "unfinished=maybe", "state=asleep", "colour=red"} {
		f.get(submit+"?"+query).fails(400, protocol.CodeInvalid)
	}
}

func TestWatchSendsEachChangeAndEndsWithTheTransaction(t *testing.T) {
	t.Parallel()
	f := serve(t, testenv.New(t), httpapi.Config{MaxWatchers: 1}, process.HTTPConfig{})
	f.get(submit+"/t/watch").fails(404, protocol.CodeNotFound)
	f.post(submit+"?wait=false", pair("t", "hold", 1)).has(202)
	stream := f.open(http.MethodGet, submit+"/t/watch", "")
	defer func() { _ = stream.Body.Close() }()
	f.get(submit+"/t/watch").fails(429, protocol.CodeBusy)
	var seen []protocol.Result
	for lines := bufio.NewScanner(stream.Body); lines.Scan(); {
		if data, found := strings.CutPrefix(lines.Text(), "data: "); found {
			seen = append(seen, protocol.Result{})
			must(t, json.Unmarshal([]byte(data), &seen[len(seen)-1]))
			f.release()
		}
	}
	if last := seen[len(seen)-1]; seen[0].Outcome != protocol.Pending || last.Outcome != protocol.Committed || !last.Finished {
		t.Errorf("the events were %+v", seen)
	}
	if kind := stream.Header.Get("Content-Type"); kind != "text/event-stream" {
		t.Errorf("the content type is %s", kind)
	}
}

func TestTheServiceDescribesItself(t *testing.T) {
	t.Parallel()
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "up 1") })
	f := serve(t, testenv.New(t), httpapi.Config{Metrics: metrics, TraceURL: "http://localhost/{trace_id}"}, process.HTTPConfig{})
	f.post(submit, pair("t", "add", 1)).has(200)
	f.get("/v1/agents").has(200, `"name":"a"`, `"online":true`, `"compensable":true`)
	f.get("/v1/status").has(200, `"in_doubt":0`, "{trace_id}")
	f.get("/metrics").has(200, "up 1")
	f.get("/healthz").has(200)
	f.get("/readyz").has(200)
	f.get("/openapi.yaml").has(200, "openapi: 3")
	for _, file := range []string{"main.js", "theme.css", "icon.svg"} {
		f.get("/console/" + file).has(200)
	}
	f.get("/console/missing.js").fails(404, protocol.CodeNotFound)
	policy := f.get("/").has(200, "<title>").header.Get("Content-Security-Policy")
	if !strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") ||
		strings.Contains(policy, "unsafe") {
		t.Errorf("the content policy is %q", policy)
	}
}

func TestATraceURLMustBeAWebAddressWithThePlaceholder(t *testing.T) {
	for _, link := range []string{"javascript:void('{trace_id}')", "http://localhost/trace", "/trace/{trace_id}"} {
		if (httpapi.Config{TraceURL: link}).Check() == nil {
			t.Errorf("%s is accepted", link)
		}
	}
}
