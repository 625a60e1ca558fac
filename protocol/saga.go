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
	// Name has no full stop. If it is empty, it is "step-" and the step's number.
	Name string `json:"name,omitempty"`
	// Agent, Op and Args are as in a [Branch]. Args may hold a [Reference].
	Agent string          `json:"agent,omitempty"`
	Op    string          `json:"op,omitempty"`
	Args  json.RawMessage `json:"args,omitempty"`
	// Branches makes the step a two-phase transaction instead, and Undo is the one that
	// compensates it. Its result is an object with each agent's last result under its name.
	Branches []Branch `json:"branches,omitempty"`
	Undo     []Branch `json:"undo,omitempty"`

	// Function makes the step a child saga, which runs that function. Its result is the function's.
	Function *Branch `json:"function,omitempty"`
	// Sleep makes it a step that only waits for so long.
	Sleep Duration `json:"sleep,omitempty"`
	// Signal makes it a step that waits for the signal of this name, whose value is its result.
	Signal string `json:"signal,omitempty"`
	// When is a [Reference] or a value. If that is false, null or zero, the step is skipped, those after it go
	// on, and a reference to its result is null.
	When json.RawMessage `json:"when,omitempty"`
	// After names the steps that must have completed first. Nil means the step before this
	// one, and an empty list means none.
	After []string `json:"after,omitzero"`
	// Pivot makes this the point of no return. Every other step comes before or after it. It is
	// never compensated, and once it has completed, later steps are retried until they succeed.
	Pivot bool `json:"pivot,omitempty"`
	// NoCompensation says that the step's effect stays when the saga is compensated.
	NoCompensation bool  `json:"no_compensation,omitempty"`
	Retry          Retry `json:"retry,omitzero"`
	// Timeout bounds the step from its start, with all its tries and an answer that comes later.
	// Zero means no bound.
	Timeout Duration `json:"timeout,omitempty"`

	encodeErr error
}

// As makes the call a saga's step.
func (b Branch) As(name string) Step {
	return Step{Name: name, Agent: b.Agent, Op: b.Op, Args: b.Args, encodeErr: b.encodeErr}
}

// Waits reports whether the step is a sleep or a signal.
func (s Step) Waits() bool { return s.Sleep != 0 || s.Signal != "" }

// FunctionStep is the name under which a saga's function comes first among its steps.
const FunctionStep = "$function"

// StepName gives the name of a step, which may be left to its index.
func (t Transaction) StepName(index int) string {
	if name := t.Steps[index].Name; name != "" {
		return name
	}
	return "step-" + strconv.Itoa(index+1)
}

// Retry is how a step is tried again after an error that is not a refusal. The delay doubles
// from Initial up to Max, and each is shortened by up to a half at random. An agent that does
// not answer uses up no tries. Compensations, and steps after the pivot, have the delays and no
// limit.
type Retry struct {
	// Tries is the most that are made. Zero means DefaultTries.
	Tries int `json:"tries,omitempty"`
	// Zero means DefaultRetryInitial and DefaultRetryMax.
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
	// From is a step's name, and then keys or indexes, with full stops between. A key in a list
	// means that key of its first element, so "hold.id" is a column of an SQL step's first row.
	From string `json:"$from"`
}

// From makes a [Reference].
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
	// StateSleeping and StateAwaitingSignal are steps that wait for their time and their signal.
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
	// Args, and the Branches and Undo of a two-phase step, are filled in by a lookup. Once the step has started,
	// they have what its references stand for.
	Args     json.RawMessage `json:"args,omitempty"`
	Branches []Branch        `json:"branches,omitempty"`
	Undo     []Branch        `json:"undo,omitempty"`
	// Offline names an agent that the step has long waited for, as it is offline.
	Offline string `json:"offline,omitempty"`
	// After names the steps that come directly before.
	After          []string `json:"after,omitempty"`
	Pivot          bool     `json:"pivot,omitempty"`
	NoCompensation bool     `json:"no_compensation,omitempty"`
	// Signal is the one that the step waits for, and Sleep how long it sleeps. Until is when that wait ends.
	Signal string    `json:"signal,omitempty"`
	Sleep  Duration  `json:"sleep,omitempty"`
	Until  time.Time `json:"until,omitzero"`
	// Child says that the step is a child saga. Agent and Op then name its function.
	Child bool `json:"child,omitempty"`
	// Recorded says that the step is only a value which its function has made.
	Recorded bool `json:"recorded,omitempty"`
	// Transaction is the id of the step's latest two-phase transaction, or of its child saga.
	Transaction string          `json:"transaction,omitempty"`
	Result      json.RawMessage `json:"result,omitempty"`
	// Failures counts the failed tries of the step, or once that has begun, of its compensation.
	// Error is the latest, and NextTry when the next is due.
	Failures int       `json:"failures,omitempty"`
	Error    string    `json:"error,omitempty"`
	NextTry  time.Time `json:"next_try,omitzero"`
	// Stuck marks a step or compensation that may not be given up, and keeps failing.
	Stuck bool `json:"stuck,omitempty"`
	// NeedsOperator marks a stuck step of which no agent can tell whether it has taken effect.
	NeedsOperator bool `json:"needs_operator,omitempty"`
	// Answered says that the step was answered by its token.
	Answered bool `json:"answered,omitempty"`
	// DoneBy names the operator who said what became of the step, or that its compensation was done by hand.
	DoneBy string `json:"done_by,omitempty"`
}
