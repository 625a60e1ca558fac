package httpapi_test

import (
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestTheDocumentIsValidAndHasExactlyTheServersRoutesAndRoles(t *testing.T) {
	spec, err := loadDocument()
	must(t, err)
	must(t, spec.Validate(t.Context()))
	documented, served := map[string]process.Role{}, map[string]process.Role{}
	for path, item := range spec.Paths.Map() {
		for method, operation := range item.Operations() {
			role := process.RoleClient
			if operation.Security != nil {
				role = process.RoleAnyone
			} else if slices.Contains(operation.Tags, "operator") {
				role = process.RoleOperator
			}
			documented[method+" "+path] = role
		}
	}
	for _, r := range new(httpapi.Server).Routes() {
		served[r.Method+" "+r.Path] = r.Role
	}
	if !maps.Equal(documented, served) {
		t.Errorf("documented: %v\nserved: %v", documented, served)
	}
}

// Responses may gain fields, so their schemas are open, and validation alone would miss a new one.
func TestEachSchemaHasExactlyTheFieldsOfItsType(t *testing.T) {
	spec, err := loadDocument()
	must(t, err)
	for name, value := range map[string]any{
		"Transaction": protocol.Transaction{}, "Branch": protocol.Branch{}, "Step": protocol.Step{}, "Retry": protocol.Retry{},
		"Message": protocol.Message{}, "Result": protocol.Result{}, "Reason": protocol.Reason{}, "Forced": protocol.Forced{},
		"BranchResult": protocol.BranchResult{}, "StepResult": protocol.StepResult{}, "Event": protocol.Event{}, "Page": protocol.Page{},
		"Agent": protocol.AgentStatus{}, "Operation": protocol.Operation{}, "Shard": protocol.ShardStatus{},
		"Status": httpapi.Status{}, "Problem": problem.Details{},
	} {
		var fields []string
		for _, field := range reflect.VisibleFields(reflect.TypeOf(value)) {
			if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); key != "" && key != "-" {
				fields = append(fields, key)
			}
		}
		slices.Sort(fields)
		if documented := slices.Sorted(maps.Keys(spec.Components.Schemas[name].Value.Properties)); !slices.Equal(documented, fields) {
			t.Errorf("%s in openapi.yaml has %v\nand its type has %v", name, documented, fields)
		}
	}
}
