package httpapi_test

import (
	"testing"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestACheckAnswersAsASubmitWouldAndRunsNothing(t *testing.T) {
	f := newFixture(t)
	const check = "/v1/check"
	f.post(check, pair("t", "add", 1)).has(200, `{"valid":true}`)
	f.get(submit+"/t").fails(404, protocol.CodeNotFound)
	f.post(check, "steps:\n- {agent: a, op: hold, args: 1}\n").fails(400, protocol.CodeInvalid, "no compensation")
	f.post(check+"?wait=1s", pair("t", "add", 1)).fails(400, protocol.CodeInvalid, "wait")
	f.post(submit+"?dry_run=true", pair("t", "add", 1)).fails(400, protocol.CodeInvalid, "dry_run")
	f.post(submit, pair("t", "add", 2)).is(200, protocol.Committed)
	f.post(check, pair("t", "add", 1)).fails(409, protocol.CodeIDReused)
}
