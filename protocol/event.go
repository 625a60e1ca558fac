package protocol

import "time"

// Event is one entry of a transaction's timeline, as the coordinator saw it.
type Event struct {
	// Micros is the time from Result.Started to the event, in microseconds.
	Micros int64     `json:"us"`
	Kind   EventKind `json:"kind"`
	Agent  string    `json:"agent,omitempty"`
	Step   string    `json:"step,omitempty"`
	Detail string    `json:"detail,omitempty"`
	// Repeats counts later identical events that were merged into this one.
	Repeats int `json:"repeats,omitempty"`
}

// Elapsed returns the time from Result.Started to the event.
func (e Event) Elapsed() time.Duration { return time.Duration(e.Micros) * time.Microsecond }

// EventKind classifies an [Event].
type EventKind string

// The values of [EventKind]. Later releases may add more.
const (
	// EventCall is an operation of a conversation; Detail names it.
	EventCall EventKind = "call"
	// EventReturn is the result of that operation.
	EventReturn EventKind = "return"
	// EventPrepareWave, EventCommitWave and EventRollbackWave start a wave.
	EventPrepareWave  EventKind = "wave.prepare"
	EventCommitWave   EventKind = "wave.commit"
	EventRollbackWave EventKind = "wave.rollback"
	// EventVote is an agent's vote; Detail is the Vote.
	EventVote EventKind = "vote"
	// EventPrepared is a subordinate's own yes vote; Detail names its superior.
	EventPrepared EventKind = "prepared"
	// EventHandoff hands the decision to the last agent.
	EventHandoff EventKind = "last_agent"
	// EventDecision is the decision; Detail is the Outcome.
	EventDecision EventKind = "decision"
	// EventAck is an agent's report of what it did; Detail is the Outcome.
	EventAck EventKind = "ack"
	// EventFailure is an error at an agent that will be retried.
	EventFailure EventKind = "failure"
	// EventRedelivery says that a record reached its reader on a later delivery.
	EventRedelivery EventKind = "redelivery"
	// EventResync repeats a decision, or asks for one.
	EventResync EventKind = "resync"
	// EventNewAttempt gives up an attempt after a conflict and starts the next.
	EventNewAttempt EventKind = "new_attempt"
	// EventTakeover says that a coordinator took the transaction from the journal.
	EventTakeover EventKind = "takeover"
	// EventOperator is a forced decision or another action of an operator; Detail names the action and the
	// operator.
	EventOperator EventKind = "operator"
	// EventDamage is the discovery of a branch that contradicts the decision.
	EventDamage EventKind = "damage"
	// EventStep starts a try of a saga's step, and EventCompensate starts a try of its compensation. EventAck or
	// EventFailure ends the try.
	EventStep       EventKind = "step"
	EventCompensate EventKind = "compensate"
	// EventSignal is the arrival of a signal; Detail names it.
	EventSignal EventKind = "signal"
	// EventStuck says that a step, compensation or function keeps failing, and is retried without limit.
	EventStuck EventKind = "stuck"
	// EventFinished is the last event.
	EventFinished EventKind = "finished"
)

// Notice tells operators of something that needs their attention. Notices are
// logged and published on the namespace's notice subject.
type Notice struct {
	Kind    NoticeKind `json:"kind"`
	Time    time.Time  `json:"time"`
	ID      string     `json:"id,omitempty"`
	TraceID string     `json:"trace_id,omitempty"`
	Agent   string     `json:"agent,omitempty"`
	// Message never quotes arguments, results or an operation's error.
	Message string `json:"message"`
	// Repeats counts the notices of the same kind and agent that were suppressed since the previous notice.
	Repeats int `json:"repeats,omitempty"`
}

// NoticeKind classifies a [Notice].
type NoticeKind string

// The values of [NoticeKind].
const (
	NoticeResyncFailed NoticeKind = "resync_failed"
	NoticeForced       NoticeKind = "forced"
	NoticeStuck        NoticeKind = "stuck"
	NoticeDamage       NoticeKind = "damage"
	// NoticeJournal is the alarm for a journal that was wiped or restored.
	NoticeJournal NoticeKind = "journal"
	// NoticeUnreadable reports a record that was set aside.
	NoticeUnreadable NoticeKind = "unreadable"
)
