package engine

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// TxState is the journalled part of one attempt of a two-phase transaction.
type TxState struct {
	ID       string           `json:"id"`
	Attempt  string           `json:"attempt"`
	Attempts int              `json:"attempts,omitempty"`
	Digest   string           `json:"digest,omitempty"`
	State    protocol.State   `json:"state"`
	Options  protocol.Options `json:"options,omitzero"`
	// Wait is the resolved value of the option.
	Wait     protocol.Wait `json:"wait,omitempty"`
	Branches []*Branch     `json:"branches,omitempty"`

	// Decision is set once, and never changed.
	Decision protocol.Outcome `json:"decision,omitempty"`
	Reason   *protocol.Reason `json:"reason,omitempty"`
	Ending   protocol.Ending  `json:"ending,omitempty"`
	// Abandoned says that the rollback is not the result of the id, which may run again.
	Abandoned bool `json:"abandoned,omitempty"`
	// Forced is set if Decision was forced, and Answer once the real one is known.
	Forced          *protocol.Forced `json:"forced,omitempty"`
	Answer          protocol.Outcome `json:"answer,omitempty"`
	Damaged         bool             `json:"damaged,omitempty"`
	ResyncCancelled bool             `json:"resync_cancelled,omitempty"`
	Forgotten       bool             `json:"forgotten,omitempty"`
	// Doubtful says that the journal has lost entries, in which the work may have committed.
	Doubtful bool `json:"doubtful,omitempty"`

	// Detached says that the submitter was told "accepted", so that the work is
	// journalled and runs again after a takeover.
	Detached     bool `json:"detached,omitempty"`
	Conversation bool `json:"conversation,omitempty"`
	// Owner is the Ref of the request that began the conversation.
	Owner    string             `json:"owner,omitempty"`
	Job      *protocol.JobRun   `json:"job,omitempty"`
	Superior *protocol.Superior `json:"superior,omitempty"`
	Step     *StepRef           `json:"step,omitempty"`
	Managed  bool               `json:"managed,omitempty"`
	Idle     bool               `json:"idle,omitempty"`

	Started  time.Time      `json:"started"`
	Trace    protocol.Trace `json:"trace,omitzero"`
	Timeline timeline       `json:"timeline,omitempty"`
}

// Branch is one agent's part of a transaction.
type Branch struct {
	Agent string         `json:"agent"`
	State protocol.State `json:"state"`
	// Last marks the last agent. If Holder is set, it is in the process that sent the
	// request with that Ref, and Agent is its resolver.
	Last   bool   `json:"last,omitempty"`
	Holder string `json:"holder,omitempty"`
	// Delegated says that the last agent has prepared, and passed the decision on to
	// a last agent of its own.
	Delegated bool `json:"delegated,omitempty"`
	// Calls are the operations that go with prepare or handoff.
	Calls   []protocol.Invocation `json:"calls,omitempty"`
	Results []json.RawMessage     `json:"results,omitempty"`
	// Commits says that the branch's work is part of a commit.
	Commits     bool             `json:"commits,omitempty"`
	Replica     string           `json:"replica,omitempty"`
	Reliable    bool             `json:"reliable,omitempty"`
	Subordinate string           `json:"subordinate,omitempty"`
	Forced      *protocol.Forced `json:"forced,omitempty"`
	Damaged     bool             `json:"damaged,omitempty"`
	// Below has the branches of subordinates that have finished.
	Below []protocol.BranchResult `json:"below,omitempty"`

	// These are from the agent's declaration, which may change meanwhile.
	Database       string        `json:"database,omitempty"`
	Wait           protocol.Wait `json:"wait,omitempty"`
	Stateless      bool          `json:"stateless,omitempty"`
	PresumeNothing bool          `json:"presume_nothing,omitempty"`
	NobodyWaits    bool          `json:"nobody_waits,omitempty"`

	// Session names the open local transaction, and Done counts its operations.
	Session string `json:"-"`
	Done    int    `json:"-"`

	// changes says that it has an operation that is not declared read-only.
	changes, cannotPrepare bool
	// counted says that the branch is part of its agent's load.
	counted bool
	// touched says that the agent may have been sent work.
	touched bool
	// asked says that the last agent was asked for its final answer.
	asked bool
	// linkFailed says that its vote never came.
	linkFailed bool
	link       link
}

// Tx is one attempt of a two-phase transaction.
type Tx struct {
	TxState
	timer
	agenda agenda

	gate       gate
	journalled bool
	// archived says that the finished entry is on its way.
	archived bool
	// recovered says that an earlier owner started the attempt.
	recovered bool
	// repeatable says that the work is at hand, and wanted, for a new attempt.
	repeatable bool
	// unwanted says that its saga has turned back.
	unwanted bool
	// ordered says that the branches get their work one at a time, in agent order.
	ordered bool
	// voteBy is the timeout, and decided the time of the decision or the takeover.
	voteBy, decided time.Time
	waiters         waiters
	talk            conversation
	children        []*Tx
	// wave is the one that is running.
	wave        protocol.EventKind
	waveStarted time.Time
	// operatorRef makes a repeat of the last operator request harmless.
	operatorRef string
}

func (t *Tx) wake(e *Engine) { e.advance(t) }

func (s *TxState) clone() *TxState {
	c := *s
	c.Timeline = s.Timeline.clone()
	branches := make([]Branch, len(s.Branches))
	c.Branches = make([]*Branch, len(s.Branches))
	for i, b := range s.Branches {
		branches[i] = Branch{
			Agent: b.Agent, State: b.State, Last: b.Last, Holder: b.Holder, Delegated: b.Delegated,
			Results: slices.Clip(b.Results), Commits: b.Commits, Replica: b.Replica, Reliable: b.Reliable,
			Subordinate: b.Subordinate, Forced: b.Forced, Damaged: b.Damaged, Below: slices.Clip(b.Below),
			Database: b.Database, Wait: b.Wait, Stateless: b.Stateless, PresumeNothing: b.PresumeNothing, NobodyWaits: b.NobodyWaits,
		}
		// Arguments are journalled only where a successor needs them.
		if b.Stateless || (s.Detached && s.Decision == "") {
			branches[i].Calls = b.Calls
		}
		c.Branches[i] = &branches[i]
	}
	return &c
}

func (t *Tx) ownsID() bool { return !t.Abandoned && t.Superior == nil }

// isOpen reports whether the transaction is a conversation that nobody has ended.
func (t *Tx) isOpen() bool {
	return t.State == protocol.StateActive || t.State == protocol.StateRollbackRequired
}

func (t *Tx) timeout() time.Duration {
	return cmp.Or(time.Duration(t.Options.Timeout), protocol.DefaultTimeout)
}

// branchOf finds an agent's branch. That of a resolver does not count, as the same
// agent may also have work of its own.
func (t *Tx) branchOf(agent string) *Branch {
	for _, b := range t.Branches {
		if b.Agent == agent && b.Holder == "" {
			return b
		}
	}
	return nil
}

func (t *Tx) lastAgent() *Branch {
	for _, b := range t.Branches {
		if b.Last {
			return b
		}
	}
	return nil
}

// ended reports whether the branch needs no further message.
func (b *Branch) ended() bool {
	return b.State == protocol.StateCommitted || b.State == protocol.StateRolledBack || b.State == protocol.StateReadOnly
}

func (e *Engine) key(attempt, branch string) protocol.BranchKey {
	return protocol.BranchKey{Journal: e.history.Journal, Shard: e.config.Shard, Attempt: attempt, Branch: branch}
}

func (e *Engine) keyOf(t *Tx, b *Branch) protocol.BranchKey {
	return e.key(t.Attempt, strconv.Itoa(slices.Index(t.Branches, b)))
}

func (e *Engine) insert(t *Tx) {
	e.attempts[t.Attempt] = t
	if holder := e.ids[t.ID]; t.ownsID() && (holder == nil || holder.Attempt < t.Attempt) {
		e.ids[t.ID] = t
	}
	e.countLoad(t)
}

// countLoad brings the agents' loads up to date with the transaction. A branch that has ended does
// not count, or an agent that is down would use up the share of each of its partners.
func (e *Engine) countLoad(t *Tx) {
	inMemory := e.attempts[t.Attempt] == t
	for _, b := range t.Branches {
		a := e.agents[b.Agent]
		if a == nil {
			continue
		}
		a.newest = max(a.newest, t.Attempt)
		switch counts := inMemory && b.Holder == "" && !b.ended(); {
		case counts && !b.counted:
			a.load, b.counted = a.load+1, true
		case !counts && b.counted:
			a.load, b.counted = a.load-1, false
		}
	}
}

func (e *Engine) remove(attempt string) {
	e.removeSaga(attempt)
	t := e.attempts[attempt]
	if t == nil {
		return
	}
	delete(e.attempts, attempt)
	e.disown(t)
	e.countLoad(t)
}

func (e *Engine) disown(t *Tx) {
	if e.ids[t.ID] == t {
		delete(e.ids, t.ID)
	}
}

func (e *Engine) unfinished() int { return len(e.attempts) + len(e.sagas) }
