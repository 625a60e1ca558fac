// Package fault lets a test stop a participant at a named point of the protocol.
// The hook travels in the context given to Run, so production code has none.
package fault

import (
	"context"
	"errors"
)

// Point is a place between two phases.
type Point string

// The points in a coordinator.
const (
	// VoteReceived is when an agent's vote has come, and is not yet handled.
	VoteReceived Point = "vote-received"
	// BeforeDecision and AfterDecision surround the journal append of a decision.
	BeforeDecision Point = "before-decision"
	AfterDecision  Point = "after-decision"
	// BeforeHandoff and AfterHandoff surround the journal append of a handoff.
	BeforeHandoff Point = "before-handoff"
	AfterHandoff  Point = "after-handoff"
	// AckReceived is when an agent's acknowledgement has come, and is not yet handled.
	AckReceived Point = "ack-received"
	// BeforeStart and AfterStart surround the journal append with which a saga starts.
	BeforeStart Point = "before-start"
	AfterStart  Point = "after-start"
	// BeforeFinish is before the journal append that ends a transaction.
	BeforeFinish Point = "before-finish"
)

// The points in an agent.
const (
	// BeforePrepare is when the work is done, and AfterPrepare when it is prepared and
	// the vote is not yet sent.
	BeforePrepare Point = "before-prepare"
	AfterPrepare  Point = "after-prepare"
	// BeforeCommit and AfterCommit surround the commit of a prepared branch, a last
	// agent or a step.
	BeforeCommit Point = "before-commit"
	AfterCommit  Point = "after-commit"
	// BeforeRollback and AfterRollback surround a rollback or a compensation.
	BeforeRollback Point = "before-rollback"
	AfterRollback  Point = "after-rollback"
	// AfterTurn is when a saga's function has run, and its answer is not yet sent.
	AfterTurn Point = "after-turn"
)

// Hook is called at each point. To crash the participant it cuts its link, cancels
// its context with ErrCrashed, and returns true.
type Hook func(Point) bool

// ErrCrashed is the cause of Run's context that makes a participant stop without
// draining, as a killed process would.
var ErrCrashed = errors.New("crashed on purpose")

type key struct{}

// With returns a context that carries the hook.
func With(ctx context.Context, hook Hook) context.Context { return context.WithValue(ctx, key{}, hook) }

// From returns the context's hook, which may be nil.
func From(ctx context.Context) Hook {
	hook, _ := ctx.Value(key{}).(Hook)
	return hook
}

// At reports whether the participant has crashed at the point.
func (h Hook) At(point Point) bool { return h != nil && h(point) }

// Crashed reports whether the context was cancelled by a crash.
func Crashed(ctx context.Context) bool { return errors.Is(context.Cause(ctx), ErrCrashed) }
