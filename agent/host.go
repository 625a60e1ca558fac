package agent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Host registers the function of a saga with the agent: see package flow. The function does not use the agent's
// resource, so an agent that has only functions can use package external. Host panics as [Serve] does. The names
// in hidden, if any, are parts of the input to hide, as in [Operation.Hide].
func Host[Tx, In, Out any](a *Agent[Tx], fn flow.Func[In, Out], body func(f *flow.Run, in In) (Out, error), hidden ...string) {
	a.mustBe(fn.Agent, fn.Name)
	decodeIn := payload.DecoderFor[In]()
	a.declare(fn.Name, reflect.TypeFor[In](), func(op *operation[Tx]) {
		op.declared.Function = true
		op.declared.Hidden = hidden
		// A coordinator of a release without functions would allow the function to be called as an operation.
		op.Run = func(context.Context, Tx, json.RawMessage) (json.RawMessage, error) {
			return nil, Refuse("%q is the function of a saga, and cannot be called", fn.Name)
		}
		op.Function = func(run *function.Run, input json.RawMessage) (json.RawMessage, *protocol.Reason) {
			var panicked error
			defer func() {
				if panicked != nil {
					run.Stop(panicked)
				}
			}()
			defer a.recoverPanic(fn.Name, &panicked)
			var in In
			if err := decodeIn(input, &in); err != nil {
				return nil, &protocol.Reason{
					Code:    protocol.ReasonBadArguments,
					Message: fmt.Sprintf("the arguments of %q: %v", fn.Name, err),
				}
			}
			out, err := body((*flow.Run)(run), in)
			if err != nil {
				return nil, reasonOf(err)
			}
			result, err := codec.Encode(&out)
			if err != nil {
				run.Fail(fmt.Errorf("the result of %q cannot be written as JSON: %w", fn.Name, err))
			}
			return result, nil
		}
	})
}

// reasonOf converts a function's error to a reason. If the error comes from a step, the reason names that step.
func reasonOf(err error) *protocol.Reason {
	reason := protocol.Reason{Code: protocol.ReasonRefused, Message: err.Error()}
	if ofStep, is := errors.AsType[*flow.Error](err); is {
		reason.Code, reason.Step = ofStep.Code, ofStep.Step
		reason.Message = strings.Replace(reason.Message, ofStep.Error(), ofStep.Message, 1)
	}
	return &reason
}
