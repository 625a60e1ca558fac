package format_test

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// stepFields has a row for each field of a step. A field that is missing from the digest lets an id be reused for other
// work, and a field under too old a kind of entry is dropped by the releases that read that kind.
var stepFields = map[string]struct {
	value string
	// isContent says that the field is part of what the saga does, and not of how it is tried.
	isContent bool
	// start is the kind of an entry whose plan has the field, and added that of an entry in which a function adds the step.
	start, added format.EntryKind
}{
	"Name":           {`"x"`, true, format.EntrySaga, format.EntrySaga},
	"Agent":          {`"a"`, true, format.EntrySaga, format.EntrySaga},
	"Op":             {`"op"`, true, format.EntrySaga, format.EntrySaga},
	"Args":           {`{"n":1}`, true, format.EntrySaga, format.EntrySaga},
	"Branches":       {`[{"agent":"a"}]`, true, format.EntrySaga, format.EntrySaga},
	"Undo":           {`[{"agent":"a"}]`, true, format.EntrySaga, format.EntrySaga},
	"After":          {`[]`, true, format.EntrySaga, format.EntrySaga},
	"Pivot":          {`true`, true, format.EntrySaga, format.EntrySaga},
	"NoCompensation": {`true`, true, format.EntrySaga, format.EntrySaga},
	"Retry":          {`{"tries":1}`, false, format.EntrySaga, format.EntrySaga},
	"Timeout":        {`"1s"`, false, format.EntrySaga, format.EntrySaga},
	"Function":       {`{"agent":"a"}`, true, format.EntrySaga2, format.EntrySaga},
	"Sleep":          {`"1s"`, true, format.EntrySaga2, format.EntrySaga},
	"Signal":         {`"go"`, true, format.EntrySaga2, format.EntrySaga},
	"When":           {`null`, true, format.EntrySaga2, format.EntrySaga},
}

func TestEachFieldOfAStepIsInTheDigestAndStopsAReleaseThatLacksIt(t *testing.T) {
	without := format.Digest(&protocol.Transaction{Steps: []protocol.Step{{}}})
	for field := range reflect.TypeFor[protocol.Step]().Fields() {
		if !field.IsExported() {
			continue
		}
		row, known := stepFields[field.Name]
		if !known {
			t.Errorf("%s has no row: a new field needs a new kind of entry, both in a start and when it is added", field.Name)
			continue
		}
		plan := make([]protocol.Step, 1)
		target := reflect.ValueOf(&plan[0]).Elem().FieldByIndex(field.Index).Addr().Interface()
		if err := json.Unmarshal([]byte(row.value), target); err != nil {
			t.Fatalf("%s: %v", field.Name, err)
		}
		if differs := format.Digest(&protocol.Transaction{Steps: plan}) != without; differs != row.isContent {
			t.Errorf("%s changes the digest: %t, want %t", field.Name, differs, row.isContent)
		}
		start, added := &format.SagaEntry{Start: &format.SagaStart{Plan: plan}}, &format.SagaEntry{Added: plan}
		if start.Kind() != row.start || added.Kind() != row.added {
			t.Errorf("%s is stored as %s and %s, want %s and %s", field.Name, start.Kind(), added.Kind(), row.start, row.added)
		}
	}
}
