package format

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// SagaEntry is a saga in the journal. One with a Start replaces all that is known. One without
// has the steps and the events that are new, so that a saga's entries grow no faster than its steps.
type SagaEntry struct {
	Attempt string     `json:"attempt"`
	Start   *SagaStart `json:"start,omitempty"`
	SagaCourse
	// Added has the steps that the saga's function has appended to the plan, and Uses is as in SagaStart for them.
	Added   []protocol.Step `json:"added,omitempty"`
	Uses    [][]string      `json:"uses,omitempty"`
	Signals []Signal        `json:"signals,omitempty"`
	Steps   []StepState     `json:"steps,omitempty"`
	Events  Timeline        `json:"events,omitempty"`
}

// SagaStart is what never changes, except that a function adds to the plan.
type SagaStart struct {
	ID     string `json:"id"`
	Digest string `json:"digest"`
	// Plan has the steps, each with its name. Messages are a last step of protocol.Publisher.
	Plan    []protocol.Step  `json:"plan"`
	Options protocol.Options `json:"options,omitzero"`
	Job     *protocol.JobRun `json:"job,omitempty"`
	Started time.Time        `json:"started"`
	Trace   protocol.Trace   `json:"trace,omitzero"`
	Root    *Root            `json:"root,omitempty"`
	// Uses has, for each step, the arguments that counted when the saga was accepted.
	Uses   [][]string `json:"uses,omitempty"`
	Parent *Parent    `json:"parent,omitempty"`
}

// Kind gives that of an entry with this start.
func (start *SagaStart) Kind() EntryKind {
	if slices.ContainsFunc(start.Plan, func(step protocol.Step) bool {
		return step.Name == protocol.FunctionStep || step.Function != nil || step.When != nil || step.Waits()
	}) {
		return EntrySaga2
	}
	return EntrySaga
}

// Parent ties a child saga to the step that it is.
type Parent struct {
	StepRef
	// Depth counts the sagas above. Undoes says that the parent may have the child compensated.
	Depth  int  `json:"depth"`
	Undoes bool `json:"undoes,omitempty"`
}

// Signal is one that a saga has taken. Ref is that of the request.
type Signal struct {
	Name  string          `json:"name"`
	Value json.RawMessage `json:"value,omitempty"`
	Ref   string          `json:"ref,omitempty"`
}

// SagaCourse is where the saga as a whole is going.
type SagaCourse struct {
	State protocol.State `json:"state"`
	// Reason is set when the saga is to be compensated. While it is still running, that waits for
	// the pivot's result.
	Reason  *protocol.Reason `json:"reason,omitempty"`
	Damaged bool             `json:"damaged,omitempty"`
	// Restored says that the journal may have lost later entries of the saga. Its deadlines no longer
	// apply: going forward finds the steps that were done, where compensating would miss them.
	Restored bool `json:"restored,omitempty"`
	// Unchecked says that a restored function takes no turn until an operator lets it.
	Unchecked bool `json:"unchecked,omitempty"`
	// Terminated says that an operator has ended the saga where it stood. Its state is stored as compensated,
	// in which no release sends anything.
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
	// Round counts the runs under a new key: two-phase transactions, and steps after the pivot
	// whose later answer was no.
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
	// Unconfirmed says that an operator has settled the step, and its agent may yet differ.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// Doubtful says that the journal may have lost what became of the step.
	Doubtful bool `json:"doubtful,omitempty"`
	// Omitted says that its condition does not hold.
	Omitted bool `json:"omitted,omitempty"`
	// Turn numbers the function's answer that added the step, and Work is its host's digest.
	Turn int    `json:"turn,omitempty"`
	Work string `json:"work,omitempty"`
	// Refusal is what the function is told of a step that has had no effect, or whose effect is being undone.
	Refusal *protocol.Reason `json:"refusal,omitempty"`
}

// Answer is what came for a step's token.
type Answer struct {
	Value   json.RawMessage `json:"value,omitempty"`
	Refusal string          `json:"refusal,omitempty"`
}
