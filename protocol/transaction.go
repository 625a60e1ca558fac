package protocol

import (
	"encoding/json"
	"fmt"
)

// Transaction is one unit of work that happens everywhere or nowhere.
type Transaction struct {
	// ID is the caller's name for the transaction and its idempotency key: any
	// text of up to MaxIDBytes. The client generates one when it is empty.
	ID string `json:"id,omitempty"`
	// Branches are the operations of a two-phase commit. Branches that name the same agent run in order, in one
	// transaction of that agent's resource.
	Branches []Branch `json:"branches,omitempty"`
	// Steps make the transaction a saga instead.
	Steps []Step `json:"steps,omitempty"`
	// Function makes the transaction a saga whose steps come from a function that an agent hosts: see package
	// flow. Op is the function's name, and Args is its input.
	Function *Branch `json:"function,omitempty"`
	// Publish lists messages that are published, in order, if and only if the work is done.
	Publish []Message `json:"publish,omitempty"`
	Options
}

// HasWork reports whether the transaction names anything to do.
func (t Transaction) HasWork() bool { return t.IsSaga() || len(t.Branches)+len(t.Publish) > 0 }

// IsSaga reports whether the transaction has steps or a function.
func (t Transaction) IsSaga() bool { return len(t.Steps) > 0 || t.Function != nil }

// Options change how a transaction runs. They are not part of its content: submitting an id again with other
// options returns the first result.
type Options struct {
	// Labels let the transaction be found. A saga passes them on to its child sagas and two-phase steps.
	Labels Labels `json:"labels,omitzero"`
	// Timeout is how long votes are waited for. Zero means DefaultTimeout. For a saga it
	// is the deadline after which it is compensated, and zero means none.
	Timeout Duration `json:"timeout,omitempty"`
	// WaitForOutcome says whether the call waits for resync after a failure.
	WaitForOutcome Wait `json:"wait_for_outcome,omitempty"`
	// LastAgent names the agent that is handed the decision, or is NoLastAgent. If it is empty, the coordinator
	// chooses the branch that cannot prepare, or the only branch, if there is such a branch.
	LastAgent string `json:"last_agent,omitempty"`
	// CommitID is the commit identification, stored with the decision.
	CommitID string `json:"commit_id,omitempty"`
	// BothWaves makes branches that changed nothing prepare and commit as well, and so keep their locks until the
	// decision. It is for a read of several databases that must be consistent.
	BothWaves bool `json:"both_waves,omitempty"`
	// AcceptReliable lets the call return as soon as a commit is durable, without waiting for the acknowledgements
	// of agents that are not configured to force a decision (see [OnEnd]). That saves a round trip, but a read
	// that follows may not see the work yet.
	AcceptReliable bool `json:"accept_reliable,omitempty"`
}

// NoLastAgent is the Options.LastAgent that makes every branch prepare.
const NoLastAgent = "none"

// Branch is one operation at one agent.
type Branch struct {
	Agent string `json:"agent"`
	Op    string `json:"op"`
	// Args is the operation's input, usually a JSON object.
	Args json.RawMessage `json:"args,omitempty"`

	// encodeErr holds the error of Call until Validate reports it, so that Call has one result and fits in an
	// argument list.
	encodeErr error
}

// Call returns a branch that runs op at agent, with the input encoded as JSON. If encoding fails, the transaction
// is refused with [ErrInvalid] when it is submitted.
func Call[In any](agent, op string, input In) Branch {
	args, err := json.Marshal(input)
	if err != nil {
		err = fmt.Errorf("its arguments cannot be written as JSON: %w", err)
	}
	return Branch{Agent: agent, Op: op, Args: args, encodeErr: err}
}

// Wait is a value of the wait-for-outcome option. The zero value means WaitYes,
// or WaitNo when the first agent to get work is a plain database.
type Wait string

// The values of [Wait], with their IBM i letters.
const (
	// WaitYes (Y) returns when resync is complete.
	WaitYes Wait = "yes"
	// WaitNo (N) returns after one resync attempt; the rest goes on in the background.
	WaitNo Wait = "no"
	// WaitInheritOrYes (L) takes the initiator's value where it can, else WaitYes.
	WaitInheritOrYes Wait = "inherit_or_yes"
	// WaitInheritOrNo (U) takes the initiator's value where it can, else WaitNo.
	WaitInheritOrNo Wait = "inherit_or_no"
)

// OnEnd says what a job or an agent does with work that is in doubt when it
// ends. The zero value means OnEndWait.
type OnEnd string

// The values of [OnEnd]. The last two force a decision, which can damage the
// transaction.
const (
	OnEndWait     OnEnd = "wait"
	OnEndCommit   OnEnd = "commit"
	OnEndRollback OnEnd = "rollback"
)
