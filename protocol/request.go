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
	// VerbAwait is a lookup that is answered when the submitter would be.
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
	// VerbRelease is an outside manager's forget.
	VerbRelease Verb = "release"

	// VerbCancel compensates a saga, and VerbAnswer answers one of its steps by its token.
	VerbCancel Verb = "cancel"
	VerbAnswer Verb = "answer"
	// VerbSignal gives a saga a signal.
	VerbSignal Verb = "signal"
	// VerbSubmitConditional is VerbSubmit for a saga in which a step has a When. A coordinator that would
	// ignore the field, and run the step, does not know the verb.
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
	// Ref is a random text that stays the same when the request is repeated.
	Ref     string `json:"ref,omitempty"`
	ID      string `json:"id,omitempty"`
	Attempt string `json:"attempt,omitempty"`
	// Journal is from the response to a begin. Another journal knows nothing of the attempt.
	Journal string `json:"journal,omitempty"`
	Trace
	// Traced says that Trace is the transaction's own span, not the caller's.
	Traced bool `json:"traced,omitempty"`
	// SinceMillis is when the work was first sent, by the coordinator's clock: see
	// Response.NowMillis. If it may have run and been forgotten since, the answer is CodeUnknown.
	SinceMillis int64 `json:"since_ms,omitempty"`
	// Interim asks to be told a decision while the final response waits for resync.
	Interim bool `json:"interim,omitempty"`
	// Peers names the agents of a conversation, in its commit.
	Peers []string `json:"peers,omitempty"`

	// Transaction is the work of a submit or a check, the options of a begin, or the last work
	// and the commit identification of a commit.
	Transaction *Transaction `json:"transaction,omitempty"`
	// Detach asks for the answer as soon as a submit or a rollback is durable. Such a
	// rollback leaves the id free to run again.
	Detach bool `json:"detach,omitempty"`
	// Queued is set on a submit that a coordinator has taken from the queue.
	Queued *Queued `json:"queued,omitempty"`
	// Resolver says that the sender holds the last agent, and names the agent to ask
	// if the sender does not report.
	Resolver string `json:"resolver,omitempty"`
	// Call is an operation of a conversation. Sequence counts those, from one.
	Call     *Branch `json:"call,omitempty"`
	Sequence int     `json:"sequence,omitempty"`
	// Superior makes a conversation part of a branch of another transaction.
	Superior *Superior `json:"superior,omitempty"`
	// Managed gives a conversation to an outside manager, whose XID is its id.
	Managed bool `json:"managed,omitempty"`

	// Step names the stuck step of which an operator says that it was, or was not, done.
	Step string `json:"step,omitempty"`
	// Token and Value answer a step. With the outcome RolledBack, Message is its refusal. Value is also
	// that of a Signal, and the result of a Step that was done by hand.
	Token  string          `json:"token,omitempty"`
	Signal string          `json:"signal,omitempty"`
	Value  json.RawMessage `json:"value,omitempty"`

	Outcome Outcome `json:"outcome,omitempty"`
	Ending  Ending  `json:"ending,omitempty"`
	Message string  `json:"message,omitempty"`
	// Agent names the one to retire.
	Agent string `json:"agent,omitempty"`
	// By names the operator.
	By     string      `json:"by,omitempty"`
	Filter *Filter     `json:"filter,omitempty"`
	Job    *JobRun     `json:"job,omitempty"`
	JobOp  *JobRequest `json:"job_op,omitempty"`
}

// Queued describes the message of a transaction that was enqueued. Nobody waits for its answer, so what
// keeps it from running becomes the result of its id.
type Queued struct {
	// StoredMillis is when the queue took it. SinceMillis is when an earlier delivery may have started it.
	StoredMillis int64 `json:"stored_ms"`
	SinceMillis  int64 `json:"since_ms,omitempty"`
	// Problem says why it is invalid, if it is.
	Problem string `json:"problem,omitempty"`
}

// QueueStatus counts the transactions that wait in the queue, and gives the sequences of the first and the last.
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

// Response answers a [Request]. Error excludes the other fields, except NowMillis.
type Response struct {
	Error  *Error  `json:"error,omitempty"`
	Result *Result `json:"result,omitempty"`
	// Interim says that Result is a decision, and that the final response is still to come.
	Interim bool `json:"interim,omitempty"`
	// NowMillis is the coordinator's clock, in Unix time. It comes with Info, and with a refusal
	// of Request.SinceMillis.
	NowMillis int64 `json:"now_ms,omitempty"`
	// Database, with Handoff, is the identity of the resolver's database.
	Database string `json:"database,omitempty"`
	// Value is what a call returned.
	Value json.RawMessage `json:"value,omitempty"`
	// Journal is that of a conversation, to be named in its later requests.
	Journal string `json:"journal,omitempty"`
	// LeaseMillis is how long a conversation outlives its last request.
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
	// Owner names the coordinator, and Epoch its claim.
	Owner string `json:"owner"`
	Epoch string `json:"epoch"`
	// Alarm is set while the journal is suspected to have lost entries.
	Alarm      string `json:"alarm,omitempty"`
	Unfinished int    `json:"unfinished"`
	InDoubt    int    `json:"in_doubt"`
	Stuck      int    `json:"stuck"`
	Damaged    int    `json:"damaged"`
	// OldestInDoubt is when the oldest transaction that is in doubt started.
	OldestInDoubt time.Time `json:"oldest_in_doubt,omitzero"`
	// Outcomes counts the transactions that finished under this claim.
	Outcomes map[Outcome]uint64 `json:"outcomes,omitempty"`
}
