package format_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestShrunkEntryLosesOnlyWhatExplainsAndLeavesItsOriginalAlone(t *testing.T) {
	const explains, decides = "explains", `"decides"`
	events, value := format.Timeline{{Detail: explains}}, json.RawMessage(decides)
	long := strings.Repeat("x", 300) + explains
	for name, entry := range map[string]*format.Entry{
		"transaction": {Tx: &format.Tx{
			TxState:  format.TxState{Timeline: events},
			Branches: []format.Branch{{Shown: []protocol.Invocation{{Op: explains}}, Results: []json.RawMessage{value}}},
		}},
		"saga": {Saga: &format.SagaEntry{
			Events: events, Steps: []format.StepState{{Error: explains, Result: value}, {Error: long, Stuck: true}},
		}},
		"finished": {Finished: &format.Finished{Result: protocol.Result{
			Timeline: events, Steps: []protocol.StepResult{{After: []string{explains}, Error: long, Result: value}},
		}}},
	} {
		before := encode(t, entry)
		if shrunk := encode(t, entry.Shrunk()); strings.Contains(shrunk, explains) || !strings.Contains(shrunk, decides) {
			t.Errorf("the %s has shrunk to %s", name, shrunk)
		}
		if encode(t, entry) != before {
			t.Errorf("the original of the %s has changed", name)
		}
	}
}

func encode(t *testing.T, entry *format.Entry) string {
	t.Helper()
	line, err := json.Marshal(entry)
	if err != nil {
		t.Fatal(err)
	}
	return string(line)
}
