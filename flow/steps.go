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

// Error is the error of a step that has left no effect, so the function may continue in another way. After any
// other failure, such as a step that has used up its tries, the saga is compensated without returning to the
// function.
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
	// ErrRefused means that an operation refused, or that a child saga was compensated.
	ErrRefused error = &Error{protocol.Reason{Code: protocol.ReasonRefused, Message: "refused"}}
	// ErrTimeout means that a signal did not arrive in time.
	ErrTimeout error = &Error{protocol.Reason{Code: protocol.ReasonDeadline, Message: "no signal came"}}
	// ErrBadSignal means that a signal's value cannot be decoded into the signal's type.
	ErrBadSignal error = &Error{protocol.Reason{Code: protocol.ReasonBadArguments, Message: "the signal's value cannot be read"}}
)

// Option changes how a step runs.
type Option func(*protocol.Step)

// Pivot makes a step the point of no return. The step runs alone, and is never compensated. Once it has completed,
// later steps are retried until they succeed, and an error from the function makes the saga stuck.
func Pivot(step *protocol.Step) { step.Pivot = true }

// NoCompensation says that a step's effect stays when the saga is compensated.
func NoCompensation(step *protocol.Step) { step.NoCompensation = true }

// Timeout bounds a step, including all its tries. When the limit has passed, the saga is compensated.
func Timeout(limit time.Duration) Option {
	return func(step *protocol.Step) { step.Timeout = protocol.Duration(limit) }
}

// Retry says how a step is tried again after an error that is not a refusal.
func Retry(retry protocol.Retry) Option { return func(step *protocol.Step) { step.Retry = retry } }

// Step runs an operation, and returns its result. The name must be unique within the saga.
func Step[In, Out any](f *Run, name string, op protocol.Signature[In, Out], in In, options ...Option) (Out, error) {
	return Start(f, name, op, in, options...).Wait()
}

// Start is like [Step], but does not wait. When the function waits for any started step, all started steps run in
// parallel, and the function continues when all of them have ended. If a step is refused and the function never
// waits for it, the refusal counts as the function's error.
func Start[In, Out any](f *Run, name string, op protocol.Signature[In, Out], in In, options ...Option) Future[Out] {
	return add[Out](f, name, op.Call(in).As(name), options)
}

// Child runs another function as a saga of its own, and returns its result. If the child fails, only the child's
// steps are compensated. If the parent fails later, the child's steps are compensated too. A child that has a
// pivot must be the parent's pivot, or come after it.
func Child[In, Out any](f *Run, name string, fn Func[In, Out], in In, options ...Option) (Out, error) {
	return StartChild(f, name, fn, in, options...).Wait()
}

// StartChild is like [Child], but does not wait. See [Start].
func StartChild[In, Out any](f *Run, name string, fn Func[In, Out], in In, options ...Option) Future[Out] {
	return add[Out](f, name, protocol.Step{Function: fn.Transaction("", in).Function}, options)
}

// Commit runs the branches as one two-phase transaction. The branches in undo form the two-phase transaction that
// compensates it. Pass the result to [protocol.Signature.Result] to read what an operation returned.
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
	// signal says that the result comes from outside, so it may not decode into Out.
	signal bool
}

// Wait waits for the step, and returns its result. A non-nil error is an [Error].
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
	// A running step's timeout and retries may change with new code, but its work may not, so only the work goes
	// into the digest.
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
