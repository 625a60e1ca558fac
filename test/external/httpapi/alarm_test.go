package httpapi_test

import (
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestASubmitDuringAJournalAlarmNamesIt(t *testing.T) {
	f := newFixture(t)
	alarm := banktest.RaiseAlarm(t, f.Env)
	for _, wait := range []string{"true", "false"} {
		f.post(submit+"?wait="+wait, pair("t", "add", 1)).fails(503, protocol.CodeUnavailable, alarm)
	}
}
