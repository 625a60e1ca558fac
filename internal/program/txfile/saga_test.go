package txfile

import (
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const sagaJSON = `{"id": "trip-9", "timeout": "1h", "steps": [
  {"name": "hold", "agent": "a", "op": "debit", "args": {"amount": 30}, "retry": {"tries": 3, "initial": "1s", "max": "1m"}},
  {"name": "log", "agent": "b", "op": "note", "after": [], "no_compensation": true, "timeout": "5s"},
  {"name": "swap", "after": ["hold", "log"], "branches": [{"agent": "a", "op": "x"}], ` +
	`"undo": [{"agent": "a", "op": "y", "args": {"$from": "swap.a"}}]},
  {"agent": "b", "op": "credit", "args": {"hold": {"$from": "hold.id"}}, "pivot": true, "after": null}],
 "publish": [{"subject": "trips.booked", "data": {"price": 0.10}, "header": {"Tenant": "7"}}, ` +
	`{"subject": "trips.raw", "bytes": "AP8A/w=="}]}`

const sagaYAML = `id: trip-9
timeout: 1h
steps:
  - name: hold
    agent: a
    op: debit
    args: {amount: 30}
    retry: {tries: 3, initial: 1s, max: 1m}
  - {name: log, agent: b, op: note, after: [], no_compensation: yes, timeout: 5s}
  - name: swap
    after: [hold, log]
    branches: [{agent: a, op: x}]
    undo: [{agent: a, op: y, args: {$from: swap.a}}]
  - agent: b
    op: credit
    args:
      hold:
        $from: hold.id
    pivot: true
publish:
  - {subject: trips.booked, data: {price: 0.10}, header: {Tenant: 7}}
  - subject: trips.raw
    bytes: |
      AP8A
      /w==
`

func TestBothSyntaxesGiveEveryPartOfASaga(t *testing.T) {
	type raw = json.RawMessage
	const second = protocol.Duration(time.Second)
	want := protocol.Transaction{
		ID: "trip-9", Options: protocol.Options{Timeout: 3600 * second},
		Steps: []protocol.Step{
			{
				Name:  "hold",
				Agent: "a",
				Op:    "debit",
				Args:  raw(`{"amount":30}`),
				Retry: protocol.Retry{Tries: 3, Initial: second, Max: 60 * second},
			},
			// DeepEqual tells this empty After from the nil ones, as the coordinator does.
			{Name: "log", Agent: "b", Op: "note", After: []string{}, NoCompensation: true, Timeout: 5 * second},
			{
				Name: "swap", After: []string{"hold", "log"},
				Branches: []protocol.Branch{{Agent: "a", Op: "x"}},
				Undo:     []protocol.Branch{{Agent: "a", Op: "y", Args: raw(`{"$from":"swap.a"}`)}},
			},
			{Agent: "b", Op: "credit", Args: raw(`{"hold":{"$from":"hold.id"}}`), Pivot: true},
		},
		Publish: []protocol.Message{
			{Subject: "trips.booked", Data: raw(`{"price":0.10}`), Header: map[string]string{"Tenant": "7"}},
			{Subject: "trips.raw", Bytes: []byte{0, 0xff, 0, 0xff}},
		},
	}
	encoded, err := json.Marshal(want)
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{sagaJSON, sagaYAML, string(encoded)} {
		if got, err := One("", strings.NewReader(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s\ngot %+v, %v", text, got, err)
		}
	}
}

func TestAFaultySagaIsRefusedWithItsCause(t *testing.T) {
	for text, want := range map[string]string{
		"steps: [{name: p, agent: a, op: x, after: [q]}, {name: q, agent: a, op: x}]": "cycle",
		"steps: [{agent: a, op: x, after: [nothing]}]":                                `"nothing"`,
		"steps: [{agent: a, op: x, after: hold}]":                                     "steps[0].after must be a list",
		"steps: [{agent: a, op: x, args: {$from: later.id}}]":                         `unknown step "later"`,
		"steps: [{agent: a, op: x, retry: {attempts: 3}}]":                            "the fields are tries, initial, max",
		"steps: [{agent: a, op: x, retry: 3}]":                                        "steps[0].retry must be an object",
		"steps: [{agent: a, op: x, undo: [{agent: a, op: y}]}]":                       "undo goes with branches",
		"steps: [{agent: a, op: x}]\n" + yamlWork:                                     "both branches and steps",
		"publish: [{subject: s, bytes: hello!}]":                                      "publish[0].bytes must be text in base64",
		"publish: [{subject: s, bytes: [1, 2]}]":                                      "base64, not a list",
		"publish: [{subject: s, bytes: AA==, data: 1}]":                               "both data and bytes",
	} {
		if _, err := readAll(text); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
