package protocol

import (
	"encoding/json"
	"fmt"
	"time"
)

// Outcome is what became of a transaction, as far as it is known.
type Outcome string

// The values of [Outcome].
const (
	Committed  Outcome = "committed"
	RolledBack Outcome = "rolled_back"
	// Completed and Compensated are the two ends of a saga.
	Completed   Outcome = "completed"
	Compensated Outcome = "compensated"
	// Damaged means that a forced decision differs from the real one, so that some
	// branches committed and others rolled back.
	Damaged Outcome = "damaged"
	// Pending means that there is no decision yet.
	Pending Outcome = "pending"
	// Unknown means that the caller did not learn the outcome. Look the id up, or
	// submit it again.
	Unknown Outcome = "unknown"
)

// State is where a transaction or one of its branches stands.
type State string

// The states of two-phase commit.
const (
	StateActive           State = "active"
	StatePreparing        State = "preparing"
	StatePrepared         State = "prepared"
	StateLastAgentPending State = "last_agent_pending"
	StateCommitting       State = "committing"
	StateCommitted        State = "committed"
	StateReadOnly         State = "read_only"
	StateRollbackRequired State = "rollback_required"
	StateRollingBack      State = "rolling_back"
	StateRolledBack       State = "rolled_back"
)

// InDoubt reports whether the decision lies elsewhere and is not known here.
func (s State) InDoubt() bool { return s == StatePrepared || s == StateLastAgentPending }

// Result describes a transaction at one moment.
type Result struct {
	ID      string  `json:"id"`
	Outcome Outcome `json:"outcome"`
	// Finished is false while any agent has yet to apply the outcome.
	Finished bool    `json:"finished"`
	State    State   `json:"state,omitempty"`
	Reason   *Reason `json:"reason,omitempty"`
	// ResyncInProgress marks a decision that an unreachable agent will get in the
	// background. It is a status, not an error.
	ResyncInProgress bool `json:"resync_in_progress,omitempty"`
	// ResyncCancelled says that an operator cancelled resync, which released the waiting callers.
	ResyncCancelled bool `json:"resync_cancelled,omitempty"`
	// Forgotten says that an operator has taken the transaction off the list of open
	// work. Damage that is found later brings it back.
	Forgotten bool `json:"forgotten,omitempty"`
	// WaitForOutcome is the value that applied: WaitYes or WaitNo.
	WaitForOutcome Wait `json:"wait_for_outcome,omitempty"`
	// Attempt names the latest run of the id. Attempts counts the runs that this submission took; lock conflicts
	// make it more than one.
	Attempt  string `json:"attempt,omitempty"`
	Attempts int    `json:"attempts,omitempty"`
	// Ending says whether a program asked for the commit or rollback.
	Ending   Ending `json:"ending,omitempty"`
	CommitID string `json:"commit_id,omitempty"`
	Job      string `json:"job,omitempty"`
	// Superior names who decides for this transaction: an agent of another
	// transaction, or an outside manager.
	Superior string `json:"superior,omitempty"`
	Labels   Labels `json:"labels,omitzero"`
	// Forced is set when the coordinator's decision was forced.
	Forced   *Forced        `json:"forced,omitempty"`
	Branches []BranchResult `json:"branches,omitempty"`
	// Steps is set for a saga. Stuck says that one of its steps is stuck.
	Steps   []StepResult `json:"steps,omitempty"`
	Stuck   bool         `json:"stuck,omitempty"`
	Started time.Time    `json:"started,omitzero"`
	TraceID string       `json:"trace_id,omitempty"`
	// Timeline is filled in by a lookup, not by the call that ran the transaction.
	Timeline []Event `json:"timeline,omitempty"`
}

// BranchResult is one agent's part of a [Result].
type BranchResult struct {
	Agent string `json:"agent"`
	// Via names the agent that called this one, in a tree of agents.
	Via       string `json:"via,omitempty"`
	State     State  `json:"state"`
	LastAgent bool   `json:"last_agent,omitempty"`
	// Op is the agent's first operation, and More lists any further operations, in order. Only a lookup fills in
	// their Args.
	Op   string          `json:"op,omitempty"`
	Args json.RawMessage `json:"args,omitempty"`
	More []Branch        `json:"more,omitempty"`
	// Results has one value for each of the agent's operations, in order.
	Results []json.RawMessage `json:"results,omitempty"`
	// WaitForOutcome is the value that applies to the agents that this agent calls. It is empty if it equals the
	// transaction's value.
	WaitForOutcome Wait    `json:"wait_for_outcome,omitempty"`
	Forced         *Forced `json:"forced,omitempty"`
	// Damaged marks a branch that did the opposite of the decision.
	Damaged bool `json:"damaged,omitempty"`
	// Error is the latest failure of a branch that is being retried.
	Error string `json:"error,omitempty"`
}

// Ending says how a commit or rollback came about.
type Ending string

// The values of [Ending].
const (
	// Explicit is a decision that a program asked for, or that followed from the votes.
	Explicit Ending = "explicit"
	// Implicit is a decision that followed from the end of a block, job or process.
	Implicit Ending = "implicit"
)

// Forced records a heuristic decision: one taken while in doubt, without
// waiting for the real one.
type Forced struct {
	// Outcome is Committed or RolledBack.
	Outcome Outcome `json:"outcome"`
	// By names the operator, or the option, that forced the decision.
	By     string    `json:"by"`
	At     time.Time `json:"at"`
	Ending Ending    `json:"ending"`
}

// Err returns nil if and only if the work is known to have been done: the outcome is Committed or Completed.
// Otherwise the error matches [ErrRolledBack], [ErrCompensated], [ErrDamaged] or [ErrUnknown].
func (r Result) Err() error {
	err := &Error{ID: r.ID, Reason: r.Reason}
	switch r.Outcome {
	case Committed, Completed:
		return nil
	case RolledBack:
		err.Code, err.Message = CodeRolledBack, "rolled back"
	case Compensated:
		err.Code, err.Message = CodeCompensated, "compensated"
	case Damaged:
		err.Code, err.Message = CodeDamaged, "damaged, so mend the data and then forget it"
	default:
		err.Code, err.Message = CodeUnknown, "the outcome is not known yet: look the id up later, or submit it again"
	}
	return err
}

// Value decodes a returned value from the result. For a saga, name is a step. For a two-phase transaction, name is
// an agent, and the value is the result of that agent's last operation. If there is no such value, the error
// matches [ErrNotFound].
func Value[Out any](r Result, name string) (Out, error) {
	var out Out
	raw, found := r.value(name)
	if !found {
		return out, Errorf(CodeNotFound, r.ID, "it has no result from %q", name)
	}
	if err := json.Unmarshal(raw, &out); err != nil {
		return out, fmt.Errorf("transaction %q: decode the result of %q: %w", r.ID, name, err)
	}
	return out, nil
}

func (r Result) value(name string) (json.RawMessage, bool) {
	for _, b := range r.Branches {
		if b.Agent == name && len(b.Results) > 0 {
			return b.Results[len(b.Results)-1], true
		}
	}
	for _, step := range r.Steps {
		if step.Name == name && step.Result != nil {
			return step.Result, true
		}
	}
	return nil, false
}
