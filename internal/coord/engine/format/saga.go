package format

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// SagaEntry is a saga in the journal. An entry with a Start replaces all that is known of the saga. An entry
// without a Start holds only the changed steps and the new events, so that a saga's entries grow no faster than
// its steps.
type SagaEntry struct {
	Attempt string     `json:"attempt"`
	Start   *SagaStart `json:"start,omitempty"`
	SagaCourse
	// Added lists the steps that the saga's function has appended to the plan. Uses is SagaStart.Uses for those
	// steps.
	Added   []protocol.Step `json:"added,omitempty"`
	Uses    [][]string      `json:"uses,omitempty"`
	Signals []Signal        `json:"signals,omitempty"`
	Steps   []StepState     `json:"steps,omitempty"`
	Events  Timeline        `json:"events,omitempty"`
}

// SagaStart is the part of a saga that never changes, except that a function appends to the plan.
type SagaStart struct {
	ID     string `json:"id"`
	Digest string `json:"digest"`
	// Plan lists the steps, each with its name. A saga's messages form a last step whose agent is
	// protocol.Publisher.
	Plan    []protocol.Step  `json:"plan"`
	Options protocol.Options `json:"options,omitzero"`
	Job     *protocol.JobRun `json:"job,omitempty"`
	Started time.Time        `json:"started"`
	Trace   protocol.Trace   `json:"trace,omitzero"`
	Root    *Root            `json:"root,omitempty"`
	// Uses holds, for each step, its protocol.Invocation.Uses as of the time when the saga was accepted.
	Uses   [][]string `json:"uses,omitempty"`
	Parent *Parent    `json:"parent,omitempty"`
}

// Kind returns the kind to store the entry under, which makes a release stop that would misread the entry. The steps in
// Added need no more than the saga's start did, since every release that reads a function reads all its kinds of step.
func (entry *SagaEntry) Kind() EntryKind {
	if entry.Start != nil && slices.ContainsFunc(entry.Start.Plan, func(step protocol.Step) bool {
		return step.Name == protocol.FunctionStep || step.Function != nil || step.When != nil || step.Waits()
	}) {
		return EntrySaga2
	}
	return EntrySaga
}

// Parent links a child saga to its step in the parent saga.
type Parent struct {
	StepRef
	// Depth counts the child's ancestors. Undoes says that the parent may have the child compensated.
	Depth  int  `json:"depth"`
	Undoes bool `json:"undoes,omitempty"`
}

// Signal is a signal that a saga has accepted. Ref identifies the request that sent it.
type Signal struct {
	Name  string          `json:"name"`
	Value json.RawMessage `json:"value,omitempty"`
	Ref   string          `json:"ref,omitempty"`
}

// SagaCourse is the state of the saga as a whole.
type SagaCourse struct {
	State protocol.State `json:"state"`
	// Reason is set when the saga is to be compensated. If the saga is still running, the compensation is waiting
	// for the pivot's result.
	Reason  *protocol.Reason `json:"reason,omitempty"`
	Damaged bool             `json:"damaged,omitempty"`
	// Restored says that the journal may have lost later entries of the saga. The saga's deadlines then no longer
	// apply: running forward finds the steps that were already done, whereas compensating would miss them.
	Restored bool `json:"restored,omitempty"`
	// Unchecked says that the function of a restored saga does not run until an operator allows it.
	Unchecked bool `json:"unchecked,omitempty"`
	// Terminated says that an operator has ended the saga where it stood. Its State is stored as compensated,
	// because no release sends anything for a saga in that state.
	Terminated bool `json:"terminated,omitempty"`
	// Ended says that the outcome has been announced. The saga stays in memory while a step is
	// unconfirmed, and while it has a Damage that no operator has forgotten.
	Ended     bool             `json:"ended,omitempty"`
	Damage    *protocol.Reason `json:"damage,omitempty"`
	Forgotten bool             `json:"forgotten,omitempty"`
}

// StepState is the journalled part of a step.
type StepState struct {
	Index   int             `json:"index"`
	State   protocol.State  `json:"state"`
	Started time.Time       `json:"started,omitzero"`
	Result  json.RawMessage `json:"result,omitempty"`
	// Round counts the times that the step was run under a new key. That happens to two-phase steps, and to steps
	// after the pivot whose later answer was a refusal.
	Round    int       `json:"round,omitempty"`
	Failures int       `json:"failures,omitempty"`
	Error    string    `json:"error,omitempty"`
	NextTry  time.Time `json:"next_try,omitzero"`
	Stuck    bool      `json:"stuck,omitempty"`
	// Database and Stateless are from the agent's declaration.
	Database  string  `json:"database,omitempty"`
	Stateless bool    `json:"stateless,omitempty"`
	Answer    *Answer `json:"answer,omitempty"`
	DoneBy    string  `json:"done_by,omitempty"`
	// Unconfirmed says that an operator has marked the step's outcome, and that its agent may still report a
	// different one.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// Doubtful says that the journal may have lost what became of the step.
	Doubtful bool `json:"doubtful,omitempty"`
	// Omitted says that the step's condition does not hold.
	Omitted bool `json:"omitted,omitempty"`
	// Turn is the number of the function's turn that added the step. Work is the digest from protocol.TurnStep.
	Turn int    `json:"turn,omitempty"`
	Work string `json:"work,omitempty"`
	// Refusal is what the function is told of a step that has had no effect, or whose effect is being undone.
	Refusal *protocol.Reason `json:"refusal,omitempty"`
}

// Answer is the answer that was given with a step's token.
type Answer struct {
	Value   json.RawMessage `json:"value,omitempty"`
	Refusal string          `json:"refusal,omitempty"`
}
