package protocol

import "fmt"

// Reason says why work was not done.
type Reason struct {
	Code ReasonCode `json:"code"`
	// Status is 122 for a vote timeout, as in UDS-D, and otherwise absent.
	Status  int    `json:"status,omitempty"`
	Agent   string `json:"agent,omitempty"`
	Step    string `json:"step,omitempty"`
	Message string `json:"message,omitempty"`
}

// StatusVoteTimeout is the Reason.Status of a vote timeout.
const StatusVoteTimeout = 122

// ReasonCode classifies a [Reason].
type ReasonCode string

// The values of [ReasonCode].
const (
	// ReasonRefused is a no vote, or a step's refusal.
	ReasonRefused ReasonCode = "refused"
	// ReasonVoteTimeout means that a vote was still missing at the timeout.
	ReasonVoteTimeout ReasonCode = "vote_timeout"
	// ReasonBadArguments means that an agent could not use an operation's input.
	ReasonBadArguments ReasonCode = "bad_arguments"
	// ReasonInvalid means that work from the queue was not accepted, so none of it ran, or that a saga's function
	// has asked for something that is not allowed.
	ReasonInvalid ReasonCode = "invalid"
	// ReasonConflict means that a lock was not free in time. Running the same work
	// again may succeed.
	ReasonConflict ReasonCode = "conflict"
	// ReasonFailed is a transient error, such as a lost database connection.
	ReasonFailed ReasonCode = "failed"
	// ReasonLostWork means that the replica that held earlier operations is gone.
	ReasonLostWork ReasonCode = "lost_work"
	// ReasonInterrupted means that the coordinator or the initiator went away
	// before the decision. The id may run again.
	ReasonInterrupted ReasonCode = "interrupted"
	// ReasonRequested is a rollback that the initiator or a superior asked for.
	ReasonRequested ReasonCode = "requested"
	// ReasonJobEnded means that the transaction's job ended first. The id may run again.
	ReasonJobEnded ReasonCode = "job_ended"
	// ReasonExhausted, ReasonDeadline and ReasonCancelled start a saga's compensation.
	ReasonExhausted ReasonCode = "retries_exhausted"
	ReasonDeadline  ReasonCode = "deadline"
	ReasonCancelled ReasonCode = "cancelled"
	// ReasonForced is a rollback that an operator or an option forced.
	ReasonForced ReasonCode = "forced"
	// ReasonDamage describes which branches contradict the decision.
	ReasonDamage ReasonCode = "damage"
	// ReasonJournalMismatch tells an agent in doubt that its branch belongs to another journal, or that the
	// journal has lost entries.
	ReasonJournalMismatch ReasonCode = "journal_mismatch"
)

// String returns the reason as one human-readable line.
func (r Reason) String() string {
	text := string(r.Code)
	if r.Status != 0 {
		text += fmt.Sprintf(" (status %d)", r.Status)
	}
	if r.Step != "" {
		text += " in step " + r.Step
	}
	if r.Agent != "" {
		text += " at " + r.Agent
	}
	if r.Message != "" {
		text += ": " + r.Message
	}
	return text
}
