package format

import (
	"encoding/json"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Tx is one attempt of a two-phase transaction.
type Tx struct {
	TxState
	Branches []Branch `json:"branches,omitempty"`
	// Conversation says that the work came call by call. Managed says that an outside manager takes the decision,
	// and Idle says that the manager has ended the transaction's work.
	Conversation bool `json:"conversation,omitempty"`
	Managed      bool `json:"managed,omitempty"`
	Idle         bool `json:"idle,omitempty"`
}

// TxState is the part of a Tx that has the same form in memory as in the journal.
type TxState struct {
	ID       string           `json:"id"`
	Attempt  string           `json:"attempt"`
	Attempts int              `json:"attempts,omitempty"`
	Digest   string           `json:"digest,omitempty"`
	State    protocol.State   `json:"state"`
	Options  protocol.Options `json:"options,omitzero"`
	// Wait is the resolved value of Options.WaitForOutcome.
	Wait protocol.Wait `json:"wait,omitempty"`

	// Decision is set once, and never changed.
	Decision protocol.Outcome `json:"decision,omitempty"`
	Reason   *protocol.Reason `json:"reason,omitempty"`
	Ending   protocol.Ending  `json:"ending,omitempty"`
	// Abandoned says that the rollback is not the result of the id, which may run again.
	Abandoned bool `json:"abandoned,omitempty"`
	// Forced is set if Decision was forced. Answer is then the real decision, once that is known.
	Forced          *protocol.Forced `json:"forced,omitempty"`
	Answer          protocol.Outcome `json:"answer,omitempty"`
	Damaged         bool             `json:"damaged,omitempty"`
	ResyncCancelled bool             `json:"resync_cancelled,omitempty"`
	Forgotten       bool             `json:"forgotten,omitempty"`
	// Doubtful says that the journal has lost entries, in which the work may have committed.
	Doubtful bool `json:"doubtful,omitempty"`

	// Detached says that the submitter was told "accepted" without waiting for the outcome. The work is therefore
	// journalled, and runs again after a takeover.
	Detached bool `json:"detached,omitempty"`
	// Owner is the Ref of the request that began the conversation.
	Owner    string             `json:"owner,omitempty"`
	Job      *protocol.JobRun   `json:"job,omitempty"`
	Superior *protocol.Superior `json:"superior,omitempty"`
	Step     *StepRef           `json:"step,omitempty"`

	Started  time.Time      `json:"started"`
	Trace    protocol.Trace `json:"trace,omitzero"`
	Root     *Root          `json:"root,omitempty"`
	Timeline Timeline       `json:"timeline,omitempty"`
}

// Root describes a transaction's own span. It is set only if the coordinator, not the initiator, must end that
// span.
type Root struct {
	// Parent is the caller's span, if there is one.
	Parent  protocol.Trace `json:"parent,omitzero"`
	Started time.Time      `json:"started"`
}

// Branch is one agent's part of a transaction.
type Branch struct {
	Agent string         `json:"agent"`
	State protocol.State `json:"state"`
	// Last marks the last agent. If Holder is set, the last agent is a transaction in the initiator's process:
	// Holder is the Ref of the initiator's request, and Agent is the resolver.
	Last   bool   `json:"last,omitempty"`
	Holder string `json:"holder,omitempty"`
	// Delegated says that the last agent has prepared, and passed the decision on to
	// a last agent of its own.
	Delegated bool `json:"delegated,omitempty"`
	// Calls are the operations that go with prepare or handoff.
	Calls   []protocol.Invocation `json:"calls,omitempty"`
	Results []json.RawMessage     `json:"results,omitempty"`
	// Shown lists all the branch's operations in the form in which results show them.
	Shown []protocol.Invocation `json:"shown,omitempty"`
	// Commits says that the branch's work is part of a commit.
	Commits     bool             `json:"commits,omitempty"`
	Replica     string           `json:"replica,omitempty"`
	Reliable    bool             `json:"reliable,omitempty"`
	Subordinate string           `json:"subordinate,omitempty"`
	Forced      *protocol.Forced `json:"forced,omitempty"`
	Damaged     bool             `json:"damaged,omitempty"`
	// Below lists the branches of this branch's finished subordinates.
	Below []protocol.BranchResult `json:"below,omitempty"`

	// The remaining fields are copied from the agent's declaration, which may change while the transaction runs.
	Database       string        `json:"database,omitempty"`
	Wait           protocol.Wait `json:"wait,omitempty"`
	Stateless      bool          `json:"stateless,omitempty"`
	PresumeNothing bool          `json:"presume_nothing,omitempty"`
	NobodyWaits    bool          `json:"nobody_waits,omitempty"`
}

// StepRef ties a transaction to the step that started it.
type StepRef struct {
	Attempt string `json:"attempt"`
	Index   int    `json:"index"`
}

// Job is a job as one shard knows it. The shard that the job's name hashes to is the job's home, and holds its
// lease. The job's transactions hash by their own ids, so every shard keeps the job's fence and the commits that
// the shard has seen.
type Job struct {
	Name string `json:"name"`

	// Fenced is the latest run that may commit no more on this shard.
	Fenced string `json:"fenced,omitempty"`
	// Seen is the progress that the run SeenRun has made on this shard.
	SeenRun string               `json:"seen_run,omitempty"`
	Seen    protocol.JobProgress `json:"seen,omitzero"`

	// The remaining fields are kept only on the home shard.
	Run      string               `json:"run,omitempty"`
	Origin   string               `json:"origin,omitempty"`
	State    protocol.JobState    `json:"state,omitempty"`
	Owner    string               `json:"owner,omitempty"`
	Probe    string               `json:"probe,omitempty"`
	Options  protocol.JobOptions  `json:"options,omitzero"`
	Abnormal bool                 `json:"abnormal,omitempty"`
	Notify   bool                 `json:"notify,omitempty"`
	Progress protocol.JobProgress `json:"progress,omitzero"`
}
