package protocol

import "encoding/json"

// BranchKey names one branch of one attempt at an agent. Markers and prepared
// transactions are stored under it.
type BranchKey struct {
	// Journal is the identity of the journal that holds the decision: 16 hexadecimal digits.
	Journal string `json:"journal"`
	// Shard is the number of that journal's shard, from 0 to 255.
	Shard int `json:"shard,omitempty"`
	// Attempt is a UUIDv7 in lower case. Later attempts sort after earlier ones.
	Attempt string `json:"attempt"`
	// Branch tells the branches of an attempt apart: up to 12 characters from
	// a-z, 0-9 and the full stop. An agent adds up to 8 for its own markers.
	Branch string `json:"branch"`
}

// Position is a point in the history of a journal.
type Position struct {
	// Epoch is the random name that the shard's owner chose when it claimed the journal. It identifies the owner
	// that wrote this point.
	Epoch    string `json:"epoch"`
	Sequence uint64 `json:"seq"`
}

// Kind is the verb of a [Record].
type Kind string

// Records from a coordinator to an agent.
const (
	// KindCall runs an operation and leaves the branch open. KindReturn answers it.
	KindCall Kind = "call"
	// KindPrepare runs any operations and prepares the branch. KindVote answers it.
	KindPrepare Kind = "prepare"
	// KindHandoff runs any operations and commits in one phase. KindAck answers it.
	KindHandoff Kind = "handoff"
	// KindAsk asks a last agent whether it has committed. If it has not, the agent makes sure that it never will.
	// KindAck answers it.
	KindAsk Kind = "ask"
	// KindCommit and KindRollback carry the decision. KindAck answers them.
	KindCommit   Kind = "commit"
	KindRollback Kind = "rollback"
	// KindStep runs a saga's step, and KindCompensate undoes it. KindAck answers them.
	KindStep       Kind = "step"
	KindCompensate Kind = "compensate"
	// KindTurn runs a saga's function until the function needs a step that has not run yet. KindAck answers it.
	KindTurn Kind = "turn"
	// KindPending answers a resync about an attempt that has no decision.
	KindPending Kind = "pending"
	// KindNoted says that the report of a forced decision is in the journal.
	KindNoted Kind = "noted"
	// KindWatermark says that the agent's branches of all attempts below Attempt
	// are finished.
	KindWatermark Kind = "watermark"
	// KindSweep is a watermark with exceptions, for an agent that declares Keeps. It says that the attempts from
	// From up to, but not including, Attempt are finished, except those in Keep. KindAck answers it.
	KindSweep Kind = "sweep"
)

// Records from an agent to a coordinator.
const (
	KindReturn Kind = "return"
	KindVote   Kind = "vote"
	// KindAck reports what is durable at the resource. Without an outcome it says
	// that the branch is below the watermark and its marker is gone.
	KindAck Kind = "ack"
	// KindFailure reports an error that leaves the outcome open. The coordinator repeats the request.
	KindFailure Kind = "failure"
	// KindResync asks for the decision.
	KindResync Kind = "resync"
)

// Known reports whether this release understands the kind.
func (k Kind) Known() bool {
	switch k {
	case KindCall, KindPrepare, KindHandoff, KindAsk, KindCommit, KindRollback, KindStep, KindCompensate, KindTurn,
		KindPending, KindNoted, KindWatermark, KindSweep, KindReturn, KindVote, KindAck, KindFailure, KindResync:
		return true
	}
	return false
}

// Vote is an agent's answer to prepare.
type Vote string

// The values of [Vote].
const (
	VoteYes      Vote = "yes"
	VoteNo       Vote = "no"
	VoteReadOnly Vote = "read_only"
)

// Record is one message between a coordinator and an agent: one line of a frame.
// Any record may arrive twice, late, out of order, or at two replicas at once.
type Record struct {
	Kind Kind `json:"kind"`
	BranchKey
	// ID is the transaction's id, for logs and operators.
	ID string `json:"id,omitempty"`
	// Position is where the coordinator's journal stood when it sent the record.
	Position Position `json:"position,omitzero"`
	Trace

	// Calls are the operations to run. In a decision, they are the operations to which the decision applies.
	Calls []Invocation `json:"calls,omitempty"`
	// Session names the open local transaction that the record continues, and Done counts the operations that have
	// run in it. A replica that does not have that session with that many operations refuses.
	Session string `json:"session,omitempty"`
	Done    int    `json:"done,omitempty"`
	// Database is the identity of the database that the branch belongs to. A replica that is connected to another
	// database answers with a failure.
	Database string `json:"database,omitempty"`
	// Peers names the transaction's other agents. An agent also sets it in a resync.
	Peers []string `json:"peers,omitempty"`
	// LockWaitMillis bounds each wait for a lock, and TimeoutMillis bounds the whole work. Both are in
	// milliseconds.
	LockWaitMillis int64 `json:"lock_wait_ms,omitempty"`
	TimeoutMillis  int64 `json:"timeout_ms,omitempty"`
	// BothWaves forbids a read-only vote.
	BothWaves bool `json:"both_waves,omitempty"`
	// Insist tells the agent not to store a refusal of the step, because the step will be retried.
	Insist bool `json:"insist,omitempty"`
	// Token lets a step be completed later.
	Token string `json:"token,omitempty"`
	// Repeat counts how often the coordinator sent this request before.
	Repeat int `json:"repeat,omitempty"`
	// Copies, in a request to a stateless agent, has one bit set that identifies this copy of the request. A reply
	// has the bits of all the copies that it answers.
	Copies uint32 `json:"copies,omitempty"`

	// Turn belongs to a [KindTurn] and its answer.
	Turn *Turn `json:"turn,omitempty"`
	// From and Keep belong to a [KindSweep].
	From string   `json:"from,omitempty"`
	Keep []string `json:"keep,omitempty"`

	// Answers is the kind of the request, and Replica the replica that answers it.
	Answers Kind              `json:"answers,omitempty"`
	Replica string            `json:"replica,omitempty"`
	Vote    Vote              `json:"vote,omitempty"`
	Outcome Outcome           `json:"outcome,omitempty"`
	Results []json.RawMessage `json:"results,omitempty"`
	Reason  *Reason           `json:"reason,omitempty"`
	// RetryAfterMillis, in a failure, is the minimum delay before the next try, in milliseconds.
	RetryAfterMillis int64 `json:"retry_after_ms,omitempty"`
	// QueuedMillis, in a vote, is how long the work waited in its agent's queue after it met a lock, in
	// milliseconds. Zero means that it was not queued.
	QueuedMillis int64 `json:"queued_ms,omitempty"`
	// NoEffect, in a failure, says that the run is known to have done nothing.
	NoEffect bool `json:"no_effect,omitempty"`
	// Undone, in the answer to a compensation, says that the agent has run the undo.
	Undone bool `json:"undone,omitempty"`
	// Reliable promises that the agent is not configured to force a decision when it stops (see [OnEnd]).
	Reliable bool `json:"reliable,omitempty"`
	// Subordinate is the attempt in which this branch called further agents.
	Subordinate string `json:"subordinate,omitempty"`
	// Later says that a step has started, and will be completed by its token.
	Later  bool    `json:"later,omitempty"`
	Forced *Forced `json:"forced,omitempty"`
	// Redelivered says that JetStream delivered the request more than once.
	Redelivered bool `json:"redelivered,omitempty"`
}

// Invocation is one operation in a [Record].
type Invocation struct {
	Op   string          `json:"op"`
	Args json.RawMessage `json:"args,omitempty"`
	// Uses names the arguments that at least one replica of the agent accepts. A replica that would ignore any of
	// them answers with a failure.
	Uses []string `json:"uses,omitempty"`
	// Result is what the operation returned, when it is confirmed or undone.
	Result json.RawMessage `json:"result,omitempty"`
}

// Trace is a W3C trace context.
type Trace struct {
	Traceparent string `json:"traceparent,omitempty"`
	Tracestate  string `json:"tracestate,omitempty"`
}
