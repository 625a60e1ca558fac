// Package work carries out an agent's tasks at its resource. Each procedure is
// safe to cut short at any point, to repeat, and to run at two replicas at once,
// because the marker in the resource's own transaction settles what happened.
//
// The procedures touch nothing but the resource and the operations, so the simulator
// runs them as they are.
package work

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/cause"
	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Operation is an operation with its arguments and result as JSON.
type Operation[Tx any] struct {
	Run func(ctx context.Context, tx Tx, args json.RawMessage) (json.RawMessage, error)
	// Confirm and Cancel make Run a try. Compensate undoes a saga's step.
	Confirm, Cancel, Compensate FollowUp[Tx]
	// Function is set if the operation is the function of a saga.
	Function function.Body
	// Batch lets the operation's steps share a transaction.
	Batch bool
	// ReadOnly makes the worker refuse a run that changes anything.
	ReadOnly bool
	// Ignores reports whether the operation would drop an argument. It may be nil.
	Ignores func(name string) bool
}

// FollowUp confirms, cancels or compensates an operation, given its arguments and its result.
type FollowUp[Tx any] func(ctx context.Context, tx Tx, args, result json.RawMessage) error

// Refusal is an operation's final no.
type Refusal struct {
	Code    protocol.ReasonCode
	Message string
}

func (r *Refusal) Error() string { return r.Message }

// Delay is an error that says when to try again.
type Delay struct {
	Err error
	For time.Duration
}

func (d *Delay) Error() string { return fmt.Sprintf("%v (retry after %s)", d.Err, d.wait()) }
func (d *Delay) Unwrap() error { return d.Err }

// wait returns For, clamped to the bounds that a coordinator applies.
func (d *Delay) wait() time.Duration { return min(max(d.For, 0), protocol.MaxTimeout) }

// NoEffect is an error of a run that is known to have done nothing.
type NoEffect struct{ Err error }

func (n *NoEffect) Error() string { return n.Err.Error() }
func (n *NoEffect) Unwrap() error { return n.Err }

// Worker runs the tasks of one replica: any number at once, but one for each branch.
type Worker[Tx any] struct {
	Resource resource.Resource[Tx]
	Traits   resource.Traits
	Owner    resource.Owner
	// Operation finds an operation by name.
	Operation func(name string) (Operation[Tx], bool)
	// Replica makes the names of sessions unique.
	Replica string
	// Instance is set if the agent forces decisions by option. It is stored beside each
	// prepared branch, so that the next start can tell its own from a sibling's.
	Instance string
	// Starting bounds the sessions that run new work, and Undoing bounds those that run follow-ups. They are
	// separate so that a backlog of new work never delays follow-ups. Nil means no bound.
	Starting, Undoing Slots
	Fault             fault.Hook

	// reserves says that this replica has committed a try.
	reserves atomic.Bool
	// store is what the latest scan found. needPrepare holds the operations that the resource has declined to run
	// in a one-phase session.
	store       atomic.Pointer[Store]
	needPrepare sync.Map

	functions function.Host
	lockQueue lockQueue
	// cannotShare says that the resource runs each step alone.
	cannotShare atomic.Bool

	mu       sync.Mutex
	open     map[protocol.BranchKey]*session[Tx]
	sessions int
}

// New makes the worker of a new replica, for a resource that is open.
func New[Tx any](
	ctx context.Context, res resource.Resource[Tx], owner resource.Owner, traits resource.Traits,
	find func(string) (Operation[Tx], bool),
) *Worker[Tx] {
	sessions := max(1, traits.Sessions)
	return &Worker[Tx]{
		Resource: res, Traits: traits, Owner: owner, Operation: find, Replica: uuid.Must(uuid.NewV7()).String(),
		Starting: make(Slots, sessions), Undoing: make(Slots, sessions), Fault: fault.From(ctx),
		lockQueue: lockQueue{front: make(Slots, front)},
	}
}

// Slots is a semaphore.
type Slots chan struct{}

func (s Slots) acquire(ctx context.Context) error {
	if s == nil {
		return nil
	}
	if ctx.Err() == nil {
		select {
		case s <- struct{}{}:
			return nil
		case <-ctx.Done():
		}
	}
	return fmt.Errorf("wait for a free worker: %w", context.Cause(ctx))
}

func (s Slots) release() {
	if s != nil {
		<-s
	}
}

// Do runs one task.
func (w *Worker[Tx]) Do(ctx context.Context, r *protocol.Record) branch.Report {
	if err := w.Store().check(r); err != nil {
		return failure(err)
	}
	if !branch.IsWork(r.Kind) || r.Session != "" {
		return w.do(ctx, r)
	}
	ctx, ticket, err := w.admit(ctx)
	if err != nil {
		return failure(&NoEffect{err})
	}
	defer w.leave(ticket)
	report := w.do(ctx, r)
	if ticket.inQueue && r.Kind != protocol.KindStep {
		report.Reply.QueuedMillis = max(1, ticket.queued.Milliseconds())
	}
	return report
}

func (w *Worker[Tx]) do(ctx context.Context, r *protocol.Record) branch.Report {
	switch r.Kind {
	case protocol.KindCall:
		return w.call(ctx, r)
	case protocol.KindPrepare:
		return w.prepare(ctx, r)
	case protocol.KindHandoff, protocol.KindStep:
		return w.commitOnePhase(ctx, r)
	case protocol.KindCommit, protocol.KindRollback, protocol.KindAsk:
		return w.applyDecision(ctx, r)
	case protocol.KindCompensate:
		return w.compensate(ctx, r)
	case protocol.KindTurn:
		return w.turn(ctx, r)
	case protocol.KindNoted:
		return w.retireForced(ctx, r.BranchKey)
	case branch.KindForce:
		return w.force(ctx, r)
	case branch.KindExpire:
		return w.expire(ctx, r.BranchKey)
	case protocol.KindWatermark, protocol.KindSweep:
		return w.sweep(ctx, r)
	}
	return failure(fmt.Errorf("this release does not know records of kind %.40q", r.Kind))
}

// detail is the agent's part of a marker.
type detail struct {
	ID          string            `json:"id,omitempty"`
	Results     []json.RawMessage `json:"results,omitempty"`
	Reason      *protocol.Reason  `json:"reason,omitempty"`
	Subordinate string            `json:"subordinate,omitempty"`
	// Delegates marks a last agent that prepared in order to delegate the decision. Its commit is not the
	// decision.
	Delegates bool `json:"delegates,omitempty"`
	Later     bool `json:"later,omitempty"`
	// Undone marks a step whose compensation has run.
	Undone   bool                  `json:"undone,omitempty"`
	Calls    []protocol.Invocation `json:"calls,omitempty"`
	Peers    []string              `json:"peers,omitempty"`
	Forced   *protocol.Forced      `json:"forced,omitempty"`
	Instance string                `json:"instance,omitempty"`
	// Memos are those of [scope.Branch].
	Memos map[int]json.RawMessage `json:"memos,omitempty"`
}

func marker(state resource.State, d detail) resource.Marker {
	// Its raw values are valid JSON, so encoding cannot fail.
	text, _ := codec.Encode(&d)
	return resource.Marker{State: state, Detail: text}
}

func detailOf(m resource.Marker) (detail, error) {
	if len(m.Detail) == 0 {
		return detail{}, nil
	}
	var d detail
	if err := codec.Decode(m.Detail, &d); err != nil {
		return d, fmt.Errorf("read a marker: %w", err)
	}
	return d, nil
}

// beside returns the key of a fact that is kept beside a branch.
func beside(key protocol.BranchKey, suffix string) protocol.BranchKey {
	key.Branch += suffix
	return key
}

// maxMessageBytes bounds the text of an error in a record or a marker.
const maxMessageBytes = 1000

const ownerSuffix = ".owner"

func failure(err error) branch.Report {
	reply := protocol.Record{
		Kind:   protocol.KindFailure,
		Reason: &protocol.Reason{Code: protocol.ReasonFailed, Message: excerpt.Of(err.Error(), maxMessageBytes)},
	}
	if delay, ok := errors.AsType[*Delay](err); ok {
		reply.RetryAfterMillis = delay.wait().Milliseconds()
	}
	_, reply.NoEffect = errors.AsType[*NoEffect](err)
	return branch.Report{Reply: reply, Cause: cause.Of(err)}
}

func holding(holds branch.Holding, report branch.Report) branch.Report {
	report.Holds = holds
	return report
}

// reasonFor classifies an error as a refusal, a conflict, or a transient failure.
func (w *Worker[Tx]) reasonFor(err error) *protocol.Reason {
	reason := &protocol.Reason{Code: protocol.ReasonFailed, Message: excerpt.Of(err.Error(), maxMessageBytes)}
	refusal, refused := errors.AsType[*Refusal](err)
	below, fromBelow := errors.AsType[*protocol.Error](err)
	switch {
	case refused:
		reason.Code = refusal.Code
	case errors.Is(err, resource.ErrConflict) || (w.Traits.IsConflict != nil && w.Traits.IsConflict(err)):
		reason.Code = protocol.ReasonConflict
	case errors.Is(err, resource.ErrAborted):
		reason.Code = protocol.ReasonRefused
	case fromBelow && below.Code == protocol.CodeInvalid:
		reason.Code = protocol.ReasonRefused
	case fromBelow && below.Reason != nil:
		// A subordinate's refusal or conflict counts as this branch's own.
		switch below.Reason.Code {
		case protocol.ReasonRefused, protocol.ReasonBadArguments, protocol.ReasonRequested:
			reason.Code = protocol.ReasonRefused
		case protocol.ReasonConflict:
			reason.Code = protocol.ReasonConflict
		}
	}
	return reason
}

// cleanupContext returns a context for cleaning up when the task's own may have ended.
func cleanupContext(ctx context.Context) (context.Context, context.CancelFunc) {
	const timeout = 10 * time.Second
	return context.WithTimeout(context.WithoutCancel(ctx), timeout)
}
