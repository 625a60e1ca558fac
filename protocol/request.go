package protocol

import (
	"encoding/json"
	"time"
)

// Verb says what a [Request] asks for.
type Verb string

// The verbs of an initiator.
const (
	VerbInfo   Verb = "info"
	VerbAgents Verb = "agents"
	VerbQueue  Verb = "queue"
	VerbSubmit Verb = "submit"
	VerbLookup Verb = "lookup"
	// VerbAwait is a lookup that is answered only when a submit of the same id would return.
	VerbAwait Verb = "await"
	VerbList  Verb = "list"
	// VerbSearch is VerbList for a filter with fields that the first release would ignore.
	VerbSearch Verb = "search"
	// VerbTrouble asks for what needs attention, in groups.
	VerbTrouble Verb = "trouble"
	// VerbCheck asks whether a submit would be refused, and changes nothing. It is not a field
	// of a submit, since a coordinator that did not know the field would run the work.
	VerbCheck Verb = "check"

	VerbBegin           Verb = "begin"
	VerbCall            Verb = "call"
	VerbKeepAlive       Verb = "keep_alive"
	VerbRequireRollback Verb = "require_rollback"
	// VerbIdle ends the work of a transaction that belongs to an outside manager.
	VerbIdle Verb = "idle"
	// VerbPrepare asks a subordinate for its vote.
	VerbPrepare  Verb = "prepare"
	VerbCommit   Verb = "commit"
	VerbRollback Verb = "rollback"
	// VerbReport tells what the initiator's own last agent did.
	VerbReport Verb = "report"
	// VerbRelease is VerbForget for an outside manager.
	VerbRelease Verb = "release"

	// VerbCancel compensates a saga, and VerbAnswer answers one of its steps by its token.
	VerbCancel Verb = "cancel"
	VerbAnswer Verb = "answer"
	// VerbSignal sends a signal to a saga.
	VerbSignal Verb = "signal"
	// VerbSubmitConditional is VerbSubmit for a saga in which a step has a When. An older coordinator would ignore
	// that field and run the step, so the request uses a verb that such a coordinator rejects.
	VerbSubmitConditional Verb = "submit_conditional"

	VerbJobOpen      Verb = "job_open"
	VerbJobKeepAlive Verb = "job_keep_alive"
	VerbJobNotify    Verb = "job_notify"
	VerbJobEnd       Verb = "job_end"
	VerbJobStatus    Verb = "job_status"
)

// The verbs of an operator. They are accepted only on the operator's subject.
const (
	VerbForce         Verb = "force"
	VerbCancelResync  Verb = "cancel_resync"
	VerbRetry         Verb = "retry"
	VerbNotDone       Verb = "not_done"
	VerbTerminate     Verb = "terminate"
	VerbRetire        Verb = "retire"
	VerbForget        Verb = "forget"
	VerbForgetJob     Verb = "forget_job"
	VerbAcceptJournal Verb = "accept_journal"

	// VerbJobCommits and VerbJobDone pass between coordinators when a job ends.
	VerbJobCommits Verb = "job_commits"
	VerbJobDone    Verb = "job_done"
)

// Operator reports whether the verb needs an operator's rights.
func (v Verb) Operator() bool {
	switch v {
	case VerbForce, VerbRetry, VerbNotDone, VerbTerminate, VerbRetire, VerbCancelResync, VerbForget, VerbForgetJob, VerbAcceptJournal,
		VerbJobCommits, VerbJobDone:
		return true
	}
	return false
}

// Request is a message from an initiator or operator to the owner of a shard. The
// sender repeats it until a [Response] comes; every verb is safe to repeat.
type Request struct {
	Version int  `json:"version"`
	Verb    Verb `json:"verb"`
	// Ref is a random string that identifies the request. It stays the same when the request is repeated.
	Ref     string `json:"ref,omitempty"`
	ID      string `json:"id,omitempty"`
	Attempt string `json:"attempt,omitempty"`
	// Journal is the journal identity from the response to the conversation's begin. A coordinator with a
	// different journal knows nothing of the attempt.
	Journal string `json:"journal,omitempty"`
	Trace
	// Traced says that Trace is the transaction's own span, not the caller's.
	Traced bool `json:"traced,omitempty"`
	// SinceMillis is when the work was first sent, in Unix milliseconds by the coordinator's clock (see
	// Response.NowMillis). If the work may have run and expired since then, the answer is CodeUnknown.
	SinceMillis int64 `json:"since_ms,omitempty"`
	// Interim asks for an early response with the decision, while the final response waits for resync.
	Interim bool `json:"interim,omitempty"`
	// Peers names the agents of a conversation, in its commit.
	Peers []string `json:"peers,omitempty"`

	// Transaction holds the work of a submit or a check, or the options of a begin. In a commit it holds the
	// conversation's remaining work and the commit identification.
	Transaction *Transaction `json:"transaction,omitempty"`
	// Detach asks for the answer as soon as a submit or a rollback is durable. A detached rollback leaves the id
	// free to run again.
	Detach bool `json:"detach,omitempty"`
	// Queued is set on a submit that a coordinator has taken from the queue.
	Queued *Queued `json:"queued,omitempty"`
	// Resolver says that the sender holds the last agent, and names the agent to ask
	// if the sender does not report.
	Resolver string `json:"resolver,omitempty"`
	// Call is an operation of a conversation. Sequence numbers the conversation's calls, starting at one.
	Call     *Branch `json:"call,omitempty"`
	Sequence int     `json:"sequence,omitempty"`
	// Superior makes a conversation part of a branch of another transaction.
	Superior *Superior `json:"superior,omitempty"`
	// Managed hands a conversation to an outside manager, whose XID is the conversation's id.
	Managed bool `json:"managed,omitempty"`

	// Step names the stuck step that an operator marks as done or not done.
	Step string `json:"step,omitempty"`
	// Token and Value answer a step that awaits an answer. If Outcome is RolledBack, the answer is a refusal, and
	// Message says why. Value is also the value of a Signal, and the result of a Step that was done by hand.
	Token  string          `json:"token,omitempty"`
	Signal string          `json:"signal,omitempty"`
	Value  json.RawMessage `json:"value,omitempty"`

	Outcome Outcome `json:"outcome,omitempty"`
	Ending  Ending  `json:"ending,omitempty"`
	Message string  `json:"message,omitempty"`
	// Agent names the agent to retire.
	Agent string `json:"agent,omitempty"`
	// By names the operator.
	By     string      `json:"by,omitempty"`
	Filter *Filter     `json:"filter,omitempty"`
	Job    *JobRun     `json:"job,omitempty"`
	JobOp  *JobRequest `json:"job_op,omitempty"`
}

// Queued describes the queue message that a transaction came from. No caller waits for a response, so an error
// that keeps the transaction from running is stored as the result of its id.
type Queued struct {
	// StoredMillis is when the queue stored the message. SinceMillis is when an earlier delivery may have started
	// the transaction. Both are in Unix milliseconds.
	StoredMillis int64 `json:"stored_ms"`
	SinceMillis  int64 `json:"since_ms,omitempty"`
	// Problem says why the message is invalid. It is empty for a valid message.
	Problem string `json:"problem,omitempty"`
}

// QueueStatus holds the number of transactions that wait in the queue, and the stream sequences of the first and
// the last.
type QueueStatus struct {
	Waiting uint64 `json:"waiting"`
	First   uint64 `json:"first"`
	Last    uint64 `json:"last"`
}

// Superior names the branch on whose behalf an agent calls further agents.
type Superior struct {
	Attempt string `json:"attempt"`
	Agent   string `json:"agent"`
}

// Response answers a [Request]. If Error is set, no other field is, except NowMillis.
type Response struct {
	Error  *Error  `json:"error,omitempty"`
	Result *Result `json:"result,omitempty"`
	// Interim says that Result is a decision, and that the final response is still to come.
	Interim bool `json:"interim,omitempty"`
	// NowMillis is the coordinator's clock, in Unix milliseconds. It is set together with Info, and when a request
	// is refused for its SinceMillis.
	NowMillis int64 `json:"now_ms,omitempty"`
	// Database, with Handoff, is the identity of the resolver's database.
	Database string `json:"database,omitempty"`
	// Value is what a call returned.
	Value json.RawMessage `json:"value,omitempty"`
	// Journal identifies the journal of a conversation. The initiator passes it in the conversation's later
	// requests.
	Journal string `json:"journal,omitempty"`
	// LeaseMillis is how long a conversation stays open after its last request, in milliseconds.
	LeaseMillis int64 `json:"lease_ms,omitempty"`
	// Handoff hands the decision to the sender's own last agent.
	Handoff *BranchKey    `json:"handoff,omitempty"`
	Page    *Page         `json:"page,omitempty"`
	Trouble []Trouble     `json:"trouble,omitempty"`
	Agents  []AgentStatus `json:"agents,omitempty"`
	Queue   *QueueStatus  `json:"queue,omitempty"`
	Job     *JobStatus    `json:"job,omitempty"`
	Info    *ShardStatus  `json:"info,omitempty"`
}

// ShardStatus describes a shard, as its owner sees it.
type ShardStatus struct {
	Shard int `json:"shard"`
	// Shards is the number of shards in the namespace.
	Shards  int    `json:"shards"`
	Journal string `json:"journal"`
	// Owner names the coordinator that owns the shard, and Epoch names its claim on the journal.
	Owner string `json:"owner"`
	Epoch string `json:"epoch"`
	// Alarm is set while the journal is suspected to have lost entries.
	Alarm      string `json:"alarm,omitempty"`
	Unfinished int    `json:"unfinished"`
	InDoubt    int    `json:"in_doubt"`
	Stuck      int    `json:"stuck"`
	Damaged    int    `json:"damaged"`
	// OldestInDoubt is the start time of the oldest transaction in doubt. It is zero if none is in doubt.
	OldestInDoubt time.Time `json:"oldest_in_doubt,omitzero"`
	// Outcomes counts the transactions that have finished since the owner claimed the shard.
	Outcomes map[Outcome]uint64 `json:"outcomes,omitempty"`
}
