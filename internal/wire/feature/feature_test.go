package feature_test

import (
	"encoding/json"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/wire/feature"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestRequestIsGuardedOnlyIfAnOlderCoordinatorWouldMisreadIt(t *testing.T) {
	for text, want := range map[string]protocol.Verb{
		`{"verb":"submit"}`: protocol.VerbSubmit,
		`{"verb":"submit","transaction":{"steps":[{"op":"a"}]}}`:               protocol.VerbSubmit,
		`{"verb":"submit","transaction":{"steps":[{"op":"a"},{"when":null}]}}`: protocol.VerbSubmitConditional,
		`{"verb":"check","transaction":{"steps":[{"when":true}]}}`:             protocol.VerbCheck,
		`{"verb":"list"}`: protocol.VerbList,
		`{"verb":"list","filter":{"unfinished":true,"agent":"a","limit":5}}`: protocol.VerbList,
		`{"verb":"list","filter":{"op":"charge"}}`:                           protocol.VerbSearch,
	} {
		var request protocol.Request
		if err := json.Unmarshal([]byte(text), &request); err != nil {
			t.Fatal(err)
		}
		plain := request.Verb
		sent := feature.Guard(&request).Verb
		if sent != want || request.Verb != plain || feature.Unguard(sent) != plain {
			t.Errorf("%s is sent as %s, kept as %s and read as %s", text, sent, request.Verb, feature.Unguard(sent))
		}
	}
}

func TestRefusalOfAnUnknownVerbIsToldFromOthers(t *testing.T) {
	// Released coordinators answer with this text.
	released := protocol.Errorf(protocol.CodeInvalid, "", `unknown verb "check"`)
	if got := feature.UnknownVerb(protocol.VerbCheck); got.Message != released.Message || !feature.IsLacking(released) {
		t.Errorf("the refusal is %q, or is not recognised", got.Message)
	}
	if feature.IsLacking(protocol.Errorf(protocol.CodeInvalid, "", `unknown agent "check"`)) {
		t.Error("an unknown agent is taken for an old coordinator")
	}
}
