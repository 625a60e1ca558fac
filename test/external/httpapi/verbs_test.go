package httpapi_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestAStepIsCompletedOrRefusedByItsTokenOrItsSagaCancelled(t *testing.T) {
	f := newFixture(t)
	start := func(id string) string {
		f.post(submit+"?wait=false", "id: "+id+"\nsteps: [{agent: a, op: later}]").has(202)
		return "/v1/steps/" + <-f.tokens
	}
	step := start("yes")
	f.post(step+"/complete", `{"approved": true}`).fails(400, protocol.CodeInvalid, "approved")
	f.post(step+"/complete", `{"result": 1} {}`).fails(400, protocol.CodeInvalid)
	f.post(step+"/complete", `{"result": {"n": 12345678901234567890}}`).has(200)
	f.get(submit+"/yes?wait=true").has(200, `{"n":12345678901234567890}`).is(200, protocol.Completed)

	f.post(start("denied")+"/refuse", `{"message": "not today"}`).has(200)
	f.get(submit+"/denied?wait=true").has(200, "not today").is(200, protocol.Compensated)

	step = start("late")
	f.post(submit+"/late/cancel", "").has(200, "cancelled by an HTTP caller at 127.0.0.1")
	f.Finished("late")
	f.post(step+"/complete", "").fails(409, protocol.CodeWrongState)
	f.post("/v1/steps/nonsense/complete", "").fails(400, protocol.CodeInvalid)
}

func TestAStuckCompensationIsRetriedAndMarkedAsDone(t *testing.T) {
	f := newFixture(t)
	saga := fmt.Sprintf("id: s\nsteps: [{name: one, agent: a, op: add, args: %d, retry: {initial: 1ms}}, {agent: b, op: add, args: -1}]",
		cannotBeUndone)
	f.post(submit+"?wait=false", saga).has(202)
	f.await("s", "is stuck", func(r protocol.Result) bool { return r.Stuck })
	f.post(submit+"/s/retry", `{"by": "robin"}`).has(200, `"stuck":true`)
	f.post(submit+"/s/mark-compensated", "").fails(400, protocol.CodeInvalid, "name the step")
	f.post(submit+"/s/mark-refused", `{"step": "one"}`).fails(409, protocol.CodeWrongState, "still being tried")
	f.post(submit+"/s/mark-compensated", `{"step": "one", "by": "robin"}`).has(200, `"done_by":"robin"`)
	f.get(submit+"/s?wait=true").has(200, "robin asked for a retry").is(200, protocol.Compensated)
}

func TestAWrongForceIsDamageUntilItIsForgotten(t *testing.T) {
	f := newFixture(t)
	cut := f.Participant("b").CutAt(testenv.AfterCommit)
	body := strings.Replace(pair("t", "add", 1), "{", `{"last_agent": "b", `, 1)
	f.post(submit+"?wait=false", body).has(202)
	<-cut
	f.post(submit+"/t/force", "").fails(400, protocol.CodeInvalid, "rolled_back")
	f.post(submit+"/t/force", `{"outcome": "rolled_back", "by": "robin"}`).has(200, `"by":"robin"`)
	f.post(submit+"/t/force", `{"outcome": "committed"}`).fails(409, protocol.CodeWrongState)
	f.Participant("b").Heal()
	f.await("t", "is damaged", func(r protocol.Result) bool { return r.Outcome == protocol.Damaged })
	f.post(submit, body).is(200, protocol.Damaged)
	f.get(submit+"?attention=true").has(200, `"id":"t"`)
	f.post(submit+"/t/forget", "").is(200, protocol.Damaged)
	f.get(submit+"?attention=true").has(200, `"results":[]`)
	f.post("/v1/accept-journal", "").has(204)
}

func TestCancelResyncReleasesThoseWhoWait(t *testing.T) {
	f := newFixture(t)
	f.Participant("b").CutAt(testenv.AfterCommit)
	f.post(submit+"?wait=false", pair("t", "add", 1)).has(202)
	f.await("t", "is in resync", func(r protocol.Result) bool { return r.ResyncInProgress })
	f.post(submit+"?wait=20ms", pair("t", "add", 1)).is(202, protocol.Committed)
	f.post(submit+"/t/cancel-resync", "").has(200, `"resync_cancelled":true`)
	f.post(submit, pair("t", "add", 1)).is(200, protocol.Committed)
}

func TestEachRouteRefusesACallerWithoutItsToken(t *testing.T) {
	t.Parallel()
	config := httpapi.Config{Ready: func() error { return errors.New("the cause") }}
	f := serve(t, testenv.New(t), config, process.HTTPConfig{Token: "client", OperatorToken: "operator"})
	for _, r := range f.server.Routes() {
		path := strings.NewReplacer("{id}", "t", "{token}", "t", "{file}", "main.js").Replace(r.Path)
		for header, role := range map[string]process.Role{
			"Accept: */*": process.RoleAnyone, "Authorization: Bearer wrong": process.RoleAnyone,
			"Authorization: Bearer client": process.RoleClient, "Authorization: Bearer operator": process.RoleOperator,
		} {
			switch got := f.call(r.Method, path, "", header); {
			case role < r.Role && role == process.RoleAnyone:
				got.fails(401, problem.Unauthorized)
			case role < r.Role:
				got.fails(403, problem.OperatorOnly)
			case got.status == 401 || got.status == 403:
				t.Errorf("%s %s with %q is refused: %s", r.Method, path, header, got.body)
			}
		}
	}
	f.post(submit, pair("t", "add", 1)).has(401)
	f.post(submit, pair("t", "add", 1), "Authorization: Bearer client", "Sec-Fetch-Site: cross-site").fails(403, problem.CrossSite)
	f.get(submit+"/t", "Authorization: Bearer client").has(404)
	f.get("/readyz").fails(503, protocol.CodeUnavailable, `"not ready"`)
	f.get("/readyz", "Authorization: Bearer client").fails(503, protocol.CodeUnavailable, "the cause")
}

func TestASagaSleepsAndTakesASignal(t *testing.T) {
	f := newFixture(t)
	f.post("/v1/transactions?wait=false", `{"id":"s","steps":[{"name":"nap","sleep":"1ms"},{"name":"ok","signal":"ok","timeout":"1h"}]}`).
		is(http.StatusAccepted, protocol.Pending)
	f.await("s", "it waits", func(r protocol.Result) bool { return !r.Steps[1].Until.IsZero() })
	f.post("/v1/transactions/s/signal", `{"name":"other"}`).fails(http.StatusBadRequest, protocol.CodeInvalid, `signal \"other\"`)
	f.post("/v1/transactions/s/signal", `{"name":"ok","value":9007199254740993}`).has(http.StatusOK, `"result":9007199254740993`)
	f.post("/v1/transactions/s/signal", `{"name":"ok"}`).fails(http.StatusConflict, protocol.CodeWrongState)
}

func TestAVerbForManyNeedsTheirCountAndReportsEach(t *testing.T) {
	f := newFixture(t)
	for _, id := range []string{"s1", "s2"} {
		f.post("/v1/transactions?wait=false", `{"id":"`+id+`","labels":{"a":"1","b":"2"},"steps":[{"signal":"ok"}]}`).
			is(http.StatusAccepted, protocol.Pending)
	}
	const filter = "?label=a%3D1&label=b%3D2&since=1h"
	f.get("/v1/transactions"+filter).has(http.StatusOK, `"s1"`, `"s2"`)
	f.get("/v1/transactions?since=soon").fails(http.StatusBadRequest, protocol.CodeInvalid, "since")
	f.get("/v1/bulk/terminate").fails(http.StatusBadRequest, protocol.CodeInvalid, "filter")
	f.get("/v1/bulk/terminate"+filter).has(http.StatusOK, `"count":2`)
	f.post("/v1/bulk/terminate"+filter, `{}`).fails(http.StatusBadRequest, protocol.CodeInvalid, "how many")
	f.post("/v1/bulk/terminate"+filter, `{"count":1}`).fails(http.StatusConflict, protocol.CodeWrongState, "2 match now")
	f.post("/v1/bulk/terminate"+filter, `{"count":2}`).has(http.StatusOK, `"done":2,"total":2}`)
	f.get("/v1/trouble").has(http.StatusOK, "2 transactions are damaged")
}
