// Package flow has sagas that are written as Go functions.
//
//	var Place = flow.Define[Order, Receipt]("orders", "place")
//
//	agent.Host(orders, Place, func(f *flow.Run, order Order) (Receipt, error) {
//		if _, err := flow.Step(f, "reserve", Reserve, order.Goods); err != nil {
//			return Receipt{}, err // What has run is compensated.
//		}
//		return flow.Step(f, "charge", Charge, order.Payment, flow.Pivot)
//	})
//
//	receipt, err := Place.Run(ctx, client, "order-17", order)
//
// Each step is journalled under its name, takes effect once, and is compensated if the function returns an error,
// or if the saga is cancelled or passes its deadline. A waiting saga holds nothing in the agent that hosts it. To
// continue, any replica runs the function again from the top, and replays the results so far. So the function must
// keep three rules:
//
//   - It has no side effects other than its steps. Its deferred calls may run many times.
//   - It gets the time, random values and any other outside input through [Now], [NewID] and [Record], and does not
//     depend on the iteration order of a map.
//   - It starts no goroutines, and does not block. [Start] runs steps in parallel.
//
// New code may add steps to sagas that are running. If new code drops, renames or changes a step that has run, or
// panics, those sagas are stuck, and show the difference, until the code is fixed. See [Since].
package flow

import (
	"context"
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Run is the handle through which a saga's function runs its steps.
type Run function.Run

func (f *Run) inner() *function.Run { return (*function.Run)(f) }

// Func names the function of a saga, with the types of its input and result.
type Func[In, Out any] struct{ Agent, Name string }

// Define declares a function once, for the agent that hosts it and for those who start it.
func Define[In, Out any](agent, name string) Func[In, Out] { return Func[In, Out]{agent, name} }

// Transaction returns the saga as a transaction, for any method of coordinator.Client that takes one, such as
// Start.
func (fn Func[In, Out]) Transaction(id string, in In) protocol.Transaction {
	return protocol.Transaction{ID: id, Function: new(protocol.Call(fn.Agent, fn.Name, in))}
}

// Result returns what the function returned. The error is nil only if the saga has completed.
func (fn Func[In, Out]) Result(r protocol.Result) (out Out, err error) {
	if err := r.Err(); err != nil {
		return out, err
	}
	return protocol.Value[Out](r, protocol.FunctionStep)
}

// Client is the part of a coordinator.Client that this package uses.
type Client interface {
	Submit(ctx context.Context, tx protocol.Transaction) (protocol.Result, error)
	Signal(ctx context.Context, id, name string, value json.RawMessage) (protocol.Result, error)
}

// Run runs the saga, and waits for its end. The error is nil only if it has completed.
func (fn Func[In, Out]) Run(ctx context.Context, client Client, id string, in In) (out Out, err error) {
	result, err := client.Submit(ctx, fn.Transaction(id, in))
	if err != nil {
		return out, err
	}
	return fn.Result(result)
}

// SagaID returns the id of the saga, to which signals are sent.
func SagaID(f *Run) string { return f.ID }

// Publish adds messages that are published, in order, if and only if the saga completes.
func Publish(f *Run, messages ...protocol.Message) { f.Messages = append(f.Messages, messages...) }
