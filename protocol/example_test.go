package protocol_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func ExampleTransaction() {
	hold := protocol.Call("seats", "hold", map[string]int{"count": 2}).As("hold")
	pay := protocol.Call("card", "charge", map[string]protocol.Reference{"cents": protocol.From("hold", "price")}).As("pay")
	text, err := json.Marshal(protocol.Transaction{ID: "trip-9", Steps: []protocol.Step{hold, pay}})
	// Start a new line between the steps.
	fmt.Println(strings.ReplaceAll(string(text), "},{", "},\n{"), err)
	fmt.Println(protocol.Transaction{ID: "trip-9", Steps: []protocol.Step{pay, hold}}.Validate())
	// Output:
	// {"id":"trip-9","steps":[{"name":"hold","agent":"seats","op":"hold","args":{"count":2}},
	// {"name":"pay","agent":"card","op":"charge","args":{"cents":{"$from":"hold.price"}}}]} <nil>
	// transaction "trip-9": step "pay": it uses the result of step "hold", which does not come before it
}

func ExampleResult_Err() {
	for _, outcome := range []protocol.Outcome{protocol.Committed, protocol.RolledBack, protocol.Pending} {
		err := protocol.Result{ID: "pay-17", Outcome: outcome}.Err()
		fmt.Println(err == nil, errors.Is(err, protocol.ErrRolledBack), errors.Is(err, protocol.ErrUnknown))
	}
	// Output:
	// true false false
	// false true false
	// false false true
}
