package agent

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Handler does an operation's work in tx. An error from [Refuse] is a final no. Any other error, or a panic,
// discards the work, which is then retried. With [Config.RefuseOnConstraint], an error such as a duplicate key is
// a final no too.
type Handler[Tx, In, Out any] func(ctx context.Context, tx Tx, in In) (Out, error)

// FollowUp confirms, cancels or compensates an operation, given its input and what it
// returned. It is tried again until it succeeds.
type FollowUp[Tx, In, Out any] func(ctx context.Context, tx Tx, in In, out Out) error

// Operation is a registered operation, to which follow-ups can be added.
type Operation[Tx, In, Out any] struct {
	agent *Agent[Tx]
	name  string
}

// Handle registers an operation. Its input and result travel as JSON.
//
// If In is a struct, its fields are the arguments. A field that is a pointer, or is tagged omitempty or omitzero,
// is optional. A caller who leaves out a required argument, or passes an unknown one, gets an error before any
// work is done.
//
// Handle panics if the name is empty, too long or taken.
func Handle[Tx, In, Out any](a *Agent[Tx], name string, handler Handler[Tx, In, Out]) Operation[Tx, In, Out] {
	a.declare(name, reflect.TypeFor[In](), func(op *operation[Tx]) {
		decodeIn := payload.DecoderFor[In]()
		op.Run = func(ctx context.Context, tx Tx, args json.RawMessage) (result json.RawMessage, err error) {
			defer a.recoverPanic(name, &err)
			var in In
			if err := decodeIn(args, &in); err != nil {
				return nil, &work.Refusal{Code: protocol.ReasonBadArguments, Message: fmt.Sprintf("the arguments of %q: %v", name, err)}
			}
			out, err := handler(ctx, tx, in)
			if err != nil {
				return nil, a.refuseOnConstraint(err)
			}
			if result, err = codec.Encode(&out); err != nil {
				return nil, Refuse("the result of %q cannot be written as JSON: %v", name, err)
			}
			return result, nil
		}
	})
	return Operation[Tx, In, Out]{agent: a, name: name}
}

// Serve is [Handle] for an operation that was declared with [protocol.Op]. It panics if op is declared for another
// agent.
func Serve[Tx, In, Out any](a *Agent[Tx], op protocol.Signature[In, Out], handler Handler[Tx, In, Out]) Operation[Tx, In, Out] {
	a.mustBe(op.Agent, op.Name)
	return Handle(a, op.Name, handler)
}

func (a *Agent[Tx]) mustBe(agent, op string) {
	if agent != a.name {
		panic(fmt.Sprintf("agent %s: operation %q is declared for agent %q", a.name, op, agent))
	}
}

// declare adds an operation with the arguments of its input.
func (a *Agent[Tx]) declare(name string, input reflect.Type, fill func(op *operation[Tx])) {
	if err := (protocol.Branch{Agent: "agent", Op: name}).Validate(); err != nil {
		panic(fmt.Sprintf("agent %s: %v", a.name, err))
	}
	a.change(name, func(op *operation[Tx], exists bool) {
		if exists {
			panic(fmt.Sprintf("agent %s: operation %q is registered twice", a.name, name))
		}
		op.declared = argumentsOf(input)
		op.declared.Nested = nestedOf(input)
		fill(op)
	})
}

// Require names arguments that callers must give, for an input that is not a struct.
func (o Operation[Tx, In, Out]) Require(names ...string) Operation[Tx, In, Out] {
	o.agent.change(o.name, func(op *operation[Tx], _ bool) {
		op.declared.Required = slices.Compact(slices.Sorted(slices.Values(slices.Concat(op.declared.Required, names))))
	})
	return o
}

// Optional names the arguments that callers may leave out, for an input that is not a struct. While replicas run
// different versions, a call with such an argument goes only to a replica that names it.
func (o Operation[Tx, In, Out]) Optional(names ...string) Operation[Tx, In, Out] {
	o.agent.change(o.name, func(op *operation[Tx], _ bool) {
		op.declared.Optional = slices.Compact(slices.Sorted(slices.Values(slices.Concat(op.declared.Optional, names))))
		op.listed = true
	})
	return o
}

// Hide names arguments that no result, command or page shows, such as "card" or "card.number". Without names it
// hides them all. It panics if the input is a struct that has no such field.
func (o Operation[Tx, In, Out]) Hide(names ...string) Operation[Tx, In, Out] {
	o.agent.change(o.name, func(op *operation[Tx], _ bool) {
		known := slices.Concat(op.declared.Required, op.declared.Optional)
		for _, name := range names {
			first, _, _ := strings.Cut(name, ".")
			if op.declared.Closed && !slices.ContainsFunc(known, func(field string) bool { return strings.EqualFold(field, first) }) {
				panic(fmt.Sprintf("agent %s: operation %q has no argument %q to hide", o.agent.name, o.name, name))
			}
		}
		op.declared.Hidden = slices.Concat(op.declared.Hidden, names)
		if len(names) == 0 {
			op.declared.Hidden = []string{"*"}
		}
	})
	return o
}

// Batch lets the operation's saga steps share one local transaction with other batched steps, on PostgreSQL and in
// memory. That is several times faster under load. A step that does anything but succeed is removed from the batch
// and runs alone, so handlers run more often. Steps that share a transaction see the same now(), and hold their
// locks until all of them have run.
func (o Operation[Tx, In, Out]) Batch() Operation[Tx, In, Out] {
	o.agent.change(o.name, func(op *operation[Tx], _ bool) { op.Batch = true })
	return o
}

// ReadOnly declares that the operation changes nothing. It can then be a branch on a resource that
// cannot prepare, without being the last agent. A run that may have changed something is refused.
func (o Operation[Tx, In, Out]) ReadOnly() Operation[Tx, In, Out] {
	o.agent.change(o.name, func(op *operation[Tx], _ bool) { op.ReadOnly = true })
	return o
}

// Reserve makes the operation a try, which commits at once and is confirmed or
// cancelled when the transaction is decided. A resource without prepared transactions
// can then take part in two-phase commit, and no locks are held while in doubt. In
// return, others see the reservation before the decision. Confirm may be nil.
func (o Operation[Tx, In, Out]) Reserve(confirm, cancel FollowUp[Tx, In, Out]) Operation[Tx, In, Out] {
	if cancel == nil {
		panic(fmt.Sprintf("agent %s: operation %q needs a cancel to reserve", o.agent.name, o.name))
	}
	o.agent.change(o.name, func(op *operation[Tx], _ bool) { op.Confirm, op.Cancel = o.untyped(confirm), o.untyped(cancel) })
	return o
}

// Compensate sets the function with which a saga undoes the operation.
func (o Operation[Tx, In, Out]) Compensate(undo FollowUp[Tx, In, Out]) Operation[Tx, In, Out] {
	o.agent.change(o.name, func(op *operation[Tx], _ bool) { op.Compensate = o.untyped(undo) })
	return o
}

func (o Operation[Tx, In, Out]) untyped(follow FollowUp[Tx, In, Out]) work.FollowUp[Tx] {
	if follow == nil {
		return nil
	}
	decodeIn, decodeOut := payload.DecoderFor[In](), payload.DecoderFor[Out]()
	return func(ctx context.Context, tx Tx, args, result json.RawMessage) (err error) {
		defer o.agent.recoverPanic(o.name, &err)
		var in In
		var out Out
		if err := decodeIn(args, &in); err != nil {
			return fmt.Errorf("the arguments of %q: %w", o.name, err)
		}
		if err := decodeOut(result, &out); err != nil {
			return fmt.Errorf("the result of %q: %w", o.name, err)
		}
		return follow(ctx, tx, in, out)
	}
}

// refuseOnConstraint applies [Config.RefuseOnConstraint] to a handler's error.
func (a *Agent[Tx]) refuseOnConstraint(err error) error {
	a.mu.Lock()
	worker := a.worker
	a.mu.Unlock()
	if a.config.RefuseOnConstraint && worker != nil && worker.Traits.IsConstraint != nil && worker.Traits.IsConstraint(err) {
		return Refuse("%v", err)
	}
	return err
}

// recoverPanic, when deferred, turns a panic into an error of the operation, so that the agent keeps running.
func (a *Agent[Tx]) recoverPanic(name string, err *error) {
	if value := recover(); value != nil {
		// The value may quote the arguments, so it goes only to the transaction's timeline.
		a.config.Logger.Error("an operation panicked",
			"agent", a.name, "op", name, "type", fmt.Sprintf("%T", value), "stack", string(debug.Stack()))
		*err = fmt.Errorf("operation %q panicked: %v", name, value)
	}
}

// Refuse returns the error with which an operation says no: a no vote in a two-phase
// commit, and the start of compensation in a saga. The caller sees the message.
func Refuse(format string, args ...any) error {
	return &work.Refusal{Code: protocol.ReasonRefused, Message: fmt.Sprintf(format, args...)}
}

// RetryAfter wraps err in a retryable error that makes the next try wait for at least delay, as a service's
// Retry-After does. Timeouts and deadlines still apply.
func RetryAfter(delay time.Duration, err error) error { return &work.Delay{Err: err, For: delay} }

// NoEffect wraps err in a retryable error which says that the call is known not to have reached an outside
// service. After any other error, a pivot on package external may have taken effect, so a later refusal of that
// pivot is not final.
func NoEffect(err error) error { return &work.NoEffect{Err: err} }
