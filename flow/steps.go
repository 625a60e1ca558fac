package flow

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Error is the error of a step. Nothing is left of the step, so the function may go on in another way. After any
// other failure, such as a step that has used up its tries, the saga is compensated without asking the function.
type Error struct{ protocol.Reason }

// Error implements the error interface.
func (e *Error) Error() string { return fmt.Sprintf("step %q: %s", e.Step, e.Message) }

// Is reports whether target is an Error with the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}

// The errors of steps, for errors.Is.
var (
	// ErrRefused is an operation that said no, or a child saga that was compensated.
	ErrRefused error = &Error{protocol.Reason{Code: protocol.ReasonRefused, Message: "refused"}}
	// ErrTimeout is a signal that did not come in time.
	ErrTimeout error = &Error{protocol.Reason{Code: protocol.ReasonDeadline, Message: "no signal came"}}
	// ErrBadSignal is a signal whose value is not of its type.
	ErrBadSignal error = &Error{protocol.Reason{Code: protocol.ReasonBadArguments, Message: "the signal's value cannot be read"}}
)

// Option changes how a step runs.
type Option func(*protocol.Step)

// Pivot makes a step the point of no return. It runs alone, and is never compensated. Once it has completed, later
// steps are tried until they succeed, and an error of the function makes the saga stuck.
func Pivot(step *protocol.Step) { step.Pivot = true }

// NoCompensation says that a step's effect stays when the saga is compensated.
func NoCompensation(step *protocol.Step) { step.NoCompensation = true }

// Timeout bounds a step with all its tries. When that has passed, the saga is compensated.
func Timeout(limit time.Duration) Option {
	return func(step *protocol.Step) { step.Timeout = protocol.Duration(limit) }
}

// Retry says how a step is tried again after an error that is not a refusal.
func Retry(retry protocol.Retry) Option { return func(step *protocol.Step) { step.Retry = retry } }

// Step runs an operation, and gives its result. The name is the step's own within the saga.
func Step[In, Out any](f *Run, name string, op protocol.Signature[In, Out], in In, options ...Option) (Out, error) {
	return Start(f, name, op, in, options...).Wait()
}

// Start is [Step] without the wait. The steps that have been started run in parallel when the function waits for
// any of them, and it goes on when all have ended. A refusal that it never waits for counts as its error.
func Start[In, Out any](f *Run, name string, op protocol.Signature[In, Out], in In, options ...Option) Future[Out] {
	return add[Out](f, name, op.Call(in).As(name), options)
}

// Child runs another function as a saga of its own, and gives its result. If that one fails, only its steps are
// compensated. If this one fails later, they are too. A child that has a pivot must be the pivot, or come after it.
func Child[In, Out any](f *Run, name string, fn Func[In, Out], in In, options ...Option) (Out, error) {
	return StartChild(f, name, fn, in, options...).Wait()
}

// StartChild is [Child] without the wait, as [Start] is.
func StartChild[In, Out any](f *Run, name string, fn Func[In, Out], in In, options ...Option) Future[Out] {
	return add[Out](f, name, protocol.Step{Function: fn.Transaction("", in).Function}, options)
}

// Commit runs the branches as one two-phase transaction. Undo is the one that compensates it. The result is for
// [protocol.Signature.Result].
func Commit(f *Run, name string, branches, undo []protocol.Branch, options ...Option) (protocol.Result, error) {
	values, err := add[map[string]json.RawMessage](f, name, protocol.Step{Branches: branches, Undo: undo}, options).Wait()
	result := protocol.Result{ID: f.ID, Outcome: protocol.Committed}
	if err != nil {
		result.Outcome = protocol.RolledBack
	}
	for _, b := range branches {
		// While the run only looks ahead, each result is a zero value.
		value, has := values[b.Agent]
		if !has {
			value = json.RawMessage("null")
		}
		if err == nil {
			result.Branches = append(result.Branches, protocol.BranchResult{Agent: b.Agent, Results: []json.RawMessage{value}})
		}
	}
	return result, err
}

// Future is a step that has been started.
type Future[Out any] struct {
	run  *function.Run
	name string
	// signal says that the result comes from outside, and may not be of its type.
	signal bool
}

// Wait gives the step's result. Its error is an [Error].
func (p Future[Out]) Wait() (out Out, err error) {
	step, happened := p.run.Wait(p.name)
	switch {
	case !happened:
	case step.Refusal != nil:
		return out, &Error{protocol.Reason{Code: step.Refusal.Code, Step: p.name, Message: step.Refusal.Message}}
	case step.Result != nil:
		err = payload.DecoderFor[Out]()(step.Result, &out)
	case !p.signal && reflect.TypeFor[Out]().Size() > 0:
		err = errors.New("it has none")
	}
	if err != nil && p.signal {
		return *new(Out), &Error{protocol.Reason{
			Code: protocol.ReasonBadArguments, Step: p.name, Message: "the signal's value: " + err.Error(),
		}}
	}
	if err != nil {
		p.run.Stop(fmt.Errorf("the result of step %q cannot be read: %w", p.name, err))
	}
	return out, nil
}

func add[Out any](f *Run, name string, step protocol.Step, options []Option) Future[Out] {
	for _, option := range options {
		option(&step)
	}
	// How long and how often a step is tried may change while it runs. What it does may not.
	var work strings.Builder
	fmt.Fprint(&work, step.Pivot, step.Sleep != 0, step.Signal != "", step.Function != nil, len(step.Undo))
	operation := protocol.Branch{Agent: step.Agent, Op: step.Op, Args: step.Args}
	child := *cmp.Or(step.Function, &protocol.Branch{})
	for _, call := range slices.Concat([]protocol.Branch{operation, child}, step.Branches, step.Undo) {
		fmt.Fprintf(&work, "%q%q%s", call.Agent, call.Op, payload.Canonical(call.Args))
	}
	f.inner().Add(name, work.String(), step)
	return Future[Out]{run: f.inner(), name: name, signal: step.Signal != ""}
}
