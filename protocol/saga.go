package protocol

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"
)

// Step is one step of a saga: an operation that commits by itself, and is compensated if the
// saga fails later.
type Step struct {
	// Name identifies the step within its saga, and must not contain '.' or '$'. If it is empty, the name is
	// "step-" followed by the step's number, starting at one.
	Name string `json:"name,omitempty"`
	// Agent, Op and Args are as in a [Branch]. Args may hold a [Reference].
	Agent string          `json:"agent,omitempty"`
	Op    string          `json:"op,omitempty"`
	Args  json.RawMessage `json:"args,omitempty"`
	// Branches makes the step a two-phase transaction instead, and Undo is the two-phase transaction that
	// compensates it. The step's result is an object that maps each agent's name to that agent's last result.
	Branches []Branch `json:"branches,omitempty"`
	Undo     []Branch `json:"undo,omitempty"`

	// Function makes the step a child saga, which runs that function. Its result is the function's.
	Function *Branch `json:"function,omitempty"`
	// Sleep makes the step do nothing but wait for this long.
	Sleep Duration `json:"sleep,omitempty"`
	// Signal makes the step wait for the signal of this name. The signal's value is the step's result.
	Signal string `json:"signal,omitempty"`
	// When is the step's condition: a [Reference] or a value. If the condition is false, null or zero, the step is
	// skipped. Later steps still run, and a reference to the skipped step's result is null.
	When json.RawMessage `json:"when,omitempty"`
	// After names the steps that must have completed first. Nil means the step before this
	// one, and an empty list means none.
	After []string `json:"after,omitzero"`
	// Pivot makes this step the point of no return. Every other step must be ordered before or after the pivot.
	// The pivot is never compensated, and once it has completed, later steps are retried until they succeed.
	Pivot bool `json:"pivot,omitempty"`
	// NoCompensation says that the step's effect stays when the saga is compensated.
	NoCompensation bool  `json:"no_compensation,omitempty"`
	Retry          Retry `json:"retry,omitzero"`
	// Timeout bounds the step from its start, including all its tries and any wait for a later answer. Zero means
	// no bound.
	Timeout Duration `json:"timeout,omitempty"`

	encodeErr error
}

// As returns the call as a saga step with the given name.
func (b Branch) As(name string) Step {
	return Step{Name: name, Agent: b.Agent, Op: b.Op, Args: b.Args, encodeErr: b.encodeErr}
}

// Waits reports whether the step is a sleep or a signal.
func (s Step) Waits() bool { return s.Sleep != 0 || s.Signal != "" }

// FunctionStep is the step name that stands for a saga's function. It is the first of the saga's steps.
const FunctionStep = "$function"

// StepName returns the name of the step at index, or the default name if the step has none.
func (t Transaction) StepName(index int) string {
	if name := t.Steps[index].Name; name != "" {
		return name
	}
	return "step-" + strconv.Itoa(index+1)
}

// Retry says how a step is retried after an error that is not a refusal. The delay doubles from Initial up to Max,
// and each delay is shortened at random by up to half. An agent that does not answer uses up no tries.
// Compensations, and steps after the pivot, use the same delays but are retried without limit.
type Retry struct {
	// Tries is the maximum number of tries. Zero means DefaultTries.
	Tries int `json:"tries,omitempty"`
	// Initial is the first delay, and Max is the longest. Zero means DefaultRetryInitial and DefaultRetryMax.
	Initial Duration `json:"initial,omitempty"`
	Max     Duration `json:"max,omitempty"`
}

// The defaults of [Retry]. Together they ride out about five minutes of errors.
const (
	DefaultTries        = 20
	DefaultRetryInitial = 100 * time.Millisecond
	DefaultRetryMax     = 30 * time.Second
)

// Reference stands, anywhere in a step's arguments, for part of an earlier step's result.
type Reference struct {
	// From is a step's name followed by keys or indexes, separated by dots. A key that is applied to a list
	// selects that key of the first element. For example, an SQL step returns a list of rows, and "hold.id" is the
	// column id of the first row.
	From string `json:"$from"`
}

// From returns a [Reference] to the value at path in the result of the named step.
func From(step string, path ...string) Reference {
	return Reference{From: strings.Join(append([]string{step}, path...), ".")}
}

// The states of a saga and its steps.
const (
	// StateWaiting is a step that has not started.
	StateWaiting State = "waiting"
	StateRunning State = "running"
	// StateAwaitingAnswer is a step that will be completed by its token.
	StateAwaitingAnswer State = "awaiting_answer"
	// StateSleeping is a step that waits for its sleep to end, and StateAwaitingSignal is a step that waits for
	// its signal.
	StateSleeping       State = "sleeping"
	StateAwaitingSignal State = "awaiting_signal"
	StateCompleted      State = "completed"
	// StateRefused is a step that said no, and had no effect.
	StateRefused      State = "refused"
	StateCompensating State = "compensating"
	StateCompensated  State = "compensated"
	// StateSkipped is a step that never had an effect, and never will.
	StateSkipped State = "skipped"
	// StateKept is a step without a compensation in a saga that was compensated.
	StateKept State = "kept"
	// StateTerminated is a saga that an operator has ended where it stood. Its outcome is Damaged.
	StateTerminated State = "terminated"
)

// StepResult is one step's part of a [Result].
type StepResult struct {
	Name  string `json:"name"`
	Agent string `json:"agent,omitempty"`
	Op    string `json:"op,omitempty"`
	State State  `json:"state"`
	// Args, and the Branches and Undo of a two-phase step, are filled in only by a lookup. Once the step has
	// started, their references are replaced by the values that they refer to.
	Args     json.RawMessage `json:"args,omitempty"`
	Branches []Branch        `json:"branches,omitempty"`
	Undo     []Branch        `json:"undo,omitempty"`
	// Offline names an offline agent for which the step has been waiting for a long time.
	Offline string `json:"offline,omitempty"`
	// After names the steps that come directly before.
	After          []string `json:"after,omitempty"`
	Pivot          bool     `json:"pivot,omitempty"`
	NoCompensation bool     `json:"no_compensation,omitempty"`
	// Signal names the signal that the step waits for, and Sleep is how long the step sleeps. Until is when the
	// wait or the sleep ends.
	Signal string    `json:"signal,omitempty"`
	Sleep  Duration  `json:"sleep,omitempty"`
	Until  time.Time `json:"until,omitzero"`
	// Child says that the step is a child saga. Agent and Op then name its function.
	Child bool `json:"child,omitempty"`
	// Recorded says that the step is only a value that the saga's function has recorded.
	Recorded bool `json:"recorded,omitempty"`
	// Transaction is the id of the step's latest two-phase transaction, or of its child saga.
	Transaction string          `json:"transaction,omitempty"`
	Result      json.RawMessage `json:"result,omitempty"`
	// Failures counts the failed tries of the step, or of its compensation once that has begun. Error is the
	// latest failure, and NextTry is when the next try is due.
	Failures int       `json:"failures,omitempty"`
	Error    string    `json:"error,omitempty"`
	NextTry  time.Time `json:"next_try,omitzero"`
	// Stuck marks a step or compensation that keeps failing, and is retried without limit.
	Stuck bool `json:"stuck,omitempty"`
	// NeedsOperator marks a stuck step for which no agent can tell whether it has taken effect.
	NeedsOperator bool `json:"needs_operator,omitempty"`
	// Answered says that the step was answered by its token.
	Answered bool `json:"answered,omitempty"`
	// DoneBy names the operator who marked the step as done or not done, or its compensation as done by hand.
	DoneBy string `json:"done_by,omitempty"`
}
