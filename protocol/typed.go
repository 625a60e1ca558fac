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

// Call returns a branch of a two-phase transaction that runs the operation with the given input.
func (s Signature[In, Out]) Call(in In) Branch { return Call(s.Agent, s.Name, in) }

// Result returns what the operation returned in a two-phase transaction. The operation must have been the last one
// at its agent.
func (s Signature[In, Out]) Result(r Result) (Out, error) { return Value[Out](r, s.Agent) }

// Step returns a saga step that runs the operation with the given input.
func (s Signature[In, Out]) Step(name string, in In) TypedStep[In, Out] {
	return TypedStep[In, Out]{s.Call(in).As(name)}
}

// TypedStep is a [Step] with the types of its operation.
type TypedStep[In, Out any] struct{ Step }

// Result returns what the step returned.
func (s TypedStep[In, Out]) Result(r Result) (Out, error) { return Value[Out](r, s.Name) }

// If returns a copy of the step that is skipped unless the condition holds.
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

// Field returns a reference to the part of a step's result that pick points to: the whole result, or a field
// within it.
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

// Bind returns a copy of the step in which the part of the input that pick points to is taken from an earlier
// step's result.
//
//	ship = protocol.Bind(ship, func(s *Shipment) *string { return &s.Hold }, id)
func Bind[In, Out, T any](step TypedStep[In, Out], pick func(*In) *T, from Ref[T]) TypedStep[In, Out] {
	path, _, err := payload.PathOf(pick)
	if step.encodeErr = cmp.Or(step.encodeErr, from.err, err); step.encodeErr == nil {
		step.Args, step.encodeErr = payload.Put(step.Args, path, from.text)
	}
	return step
}
