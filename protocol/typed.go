package protocol

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
)

// Signature names an operation, with the types of its input and result.
type Signature[In, Out any] struct{ Agent, Name string }

// Op declares an operation once, for its handler and its callers, so that a wrong name or type does not compile.
//
//	var Reserve = protocol.Op[Goods, Hold]("stock", "reserve")
func Op[In, Out any](agent, name string) Signature[In, Out] { return Signature[In, Out]{agent, name} }

// Call makes a branch of a two-phase transaction.
func (s Signature[In, Out]) Call(in In) Branch { return Call(s.Agent, s.Name, in) }

// Result gives what the operation returned in a two-phase transaction, in which it was its agent's last.
func (s Signature[In, Out]) Result(r Result) (Out, error) { return Value[Out](r, s.Agent) }

// Step makes a step of a saga.
func (s Signature[In, Out]) Step(name string, in In) TypedStep[In, Out] {
	return TypedStep[In, Out]{s.Call(in).As(name)}
}

// TypedStep is a [Step] with the types of its operation.
type TypedStep[In, Out any] struct{ Step }

// Result gives what the step returned.
func (s TypedStep[In, Out]) Result(r Result) (Out, error) { return Value[Out](r, s.Name) }

// If has the step skipped unless the condition holds.
func (s TypedStep[In, Out]) If(condition Ref[bool]) TypedStep[In, Out] {
	s.When = condition.text
	s.encodeErr = cmp.Or(s.encodeErr, condition.err)
	return s
}

// Ref is a [Reference] to a value of type T.
type Ref[T any] struct {
	text json.RawMessage
	err  error
}

// Field refers to the part of a step's result that pick points to: the whole, or a field within it.
//
//	id := protocol.Field(hold, func(h *Hold) *string { return &h.ID })
//
// If pick points elsewhere, or to a field that JSON leaves out when it is empty, the saga is refused with
// [ErrInvalid] when it is submitted.
func Field[In, Out, T any](step TypedStep[In, Out], pick func(*Out) *T) Ref[T] {
	path, omitted, err := payload.PathOf(pick)
	if err == nil && (omitted || strings.Contains(strings.Join(path, ""), ".")) {
		err = fmt.Errorf("the field %q may be left out of the result, or has a full stop in its name", strings.Join(path, "."))
	}
	if err != nil {
		return Ref[T]{err: fmt.Errorf("its reference to step %q: %w", step.Name, err)}
	}
	text, err := json.Marshal(From(step.Name, path...))
	return Ref[T]{text, err}
}

// Bind gives the step with the part of its input that pick points to taken from an earlier result.
//
//	ship = protocol.Bind(ship, func(s *Shipment) *string { return &s.Hold }, id)
func Bind[In, Out, T any](step TypedStep[In, Out], pick func(*In) *T, from Ref[T]) TypedStep[In, Out] {
	path, _, err := payload.PathOf(pick)
	if step.encodeErr = cmp.Or(step.encodeErr, from.err, err); step.encodeErr == nil {
		step.Args, step.encodeErr = payload.Put(step.Args, path, from.text)
	}
	return step
}
