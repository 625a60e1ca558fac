// Package twophase is the state machine of two-phase commit, with presumed abort and a last agent.
//
// One attempt of a transaction goes through these states. A star marks a transition that is journalled before
// anyone is told of it.
//
//	active ---submit, commit or prepare--> preparing
//	active ---a call fails--> rollback_required ---rollback*--> rolling_back
//
//	preparing ---all vote yes or read-only*--> committing
//	preparing ---a no, or the timeout*--> rolling_back
//	preparing ---all but the last agent vote yes*--> last_agent_pending
//	preparing ---a subordinate's branches vote yes*--> prepared
//
//	last_agent_pending ---its answer, or an operator*--> committing or rolling_back
//	prepared ---its superior, or an operator*--> committing or rolling_back
//	prepared ---its superior passes the decision on*--> last_agent_pending
//
//	committing, rolling_back ---all acknowledge--> finished, and in the archive
//
// The finished entry is journalled too, but a caller normally gets its answer without waiting for that entry. The
// exception is an attempt that needs no second wave, as when all branches have only read. Its finished entry is
// also the entry of its decision, so the caller waits for it.
//
// Prepares, votes and acknowledgements are not journalled. So if a new owner does not find an attempt, the attempt
// has rolled back. If it finds an attempt with a decision, it sends the decision again. Only work that must
// outlive its owner is journalled before its prepares are sent: work that was accepted without waiting for the
// outcome, a transaction with an agent that must be told of a rollback too, and a traced transaction whose spans
// the next owner would have to end.
//
// An attempt that fails for a transient cause is abandoned: it rolls back, and a new attempt takes over its id.
//
// To follow one input through the code: a vote arrives in Receive (receive.go), which finds its branch.
// receiveVote (prepare.go) records it. Then advance (advance.go) does what the state calls for. Here it calls
// gatherVotes, and after the last vote, decide (decide.go), which writes the entry. Every input works this way.
// Only an input or the kernel's queue calls advance.
//
// A transaction's role (tx.go) says whether it was submitted whole, is a conversation, is a subordinate in a tree,
// or belongs to an outside manager. The saga machine calls the methods in steps.go, and learns of a transaction's
// end through the [Sagas] interface. The job machine sees a transaction as a member (job.go).
package twophase

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Machine has the unfinished two-phase transactions of one shard.
type Machine struct {
	k     *kernel.Kernel
	jobs  *job.Machine
	sagas Sagas
	// attempts holds every transaction in memory, by attempt. ids holds the transactions that own their id, by id.
	attempts, ids map[string]*Tx
	// loads counts, for each agent, the transactions in which its branch has not ended.
	loads     map[string]int
	contended map[string]contention
}

// New makes a machine without transactions.
func New(k *kernel.Kernel, jobs *job.Machine) *Machine {
	return &Machine{
		k: k, jobs: jobs,
		attempts: map[string]*Tx{}, ids: map[string]*Tx{},
		loads: map[string]int{}, contended: map[string]contention{},
	}
}

// ByID returns the transaction that owns an id, or nil.
func (m *Machine) ByID(id string) *Tx { return m.ids[id] }

// ByAttempt returns an attempt that is in memory, or nil.
func (m *Machine) ByAttempt(attempt string) *Tx { return m.attempts[attempt] }

// transactions lists the transactions in memory from oldest to newest. Map order would make a simulation differ
// between runs.
func (m *Machine) transactions() []*Tx {
	return slices.SortedFunc(maps.Values(m.attempts), func(a, b *Tx) int { return cmp.Compare(a.Attempt, b.Attempt) })
}

func (m *Machine) newTx(state format.TxState) *Tx {
	t := &Tx{TxState: state, m: m, k: m.k}
	t.timer = m.k.NewTimer(t.advance)
	return t
}

// owed estimates how many bytes a transaction writes to the journal besides its arguments and results.
const owed = 2 << 10

func (t *Tx) insert() {
	t.m.attempts[t.Attempt] = t
	if holder := t.m.ids[t.ID]; t.ownsID() && (holder == nil || holder.Attempt < t.Attempt) {
		t.m.ids[t.ID] = t
	}
	t.k.Unfinished++
	t.k.Owe(owed)
	t.countLoad()
}

// adopt inserts a transaction that this owner has created, and adds it to its job.
func (t *Tx) adopt() {
	t.insert()
	t.m.jobs.Join(t.Job, t.Attempt, t)
}

// Remove drops an attempt whose finished entry is durable.
func (m *Machine) Remove(attempt string) {
	if t := m.attempts[attempt]; t != nil {
		delete(m.attempts, attempt)
		m.k.Unfinished--
		m.k.Owe(-owed)
		t.disown()
		t.countLoad()
	}
}

func (t *Tx) disown() {
	if t.m.ids[t.ID] == t {
		delete(t.m.ids, t.ID)
	}
}

// countLoad updates the agents' loads for the transaction's branches. A branch that has ended does not count.
// Otherwise an agent that is down would use up the limit of every agent that shares transactions with it.
func (t *Tx) countLoad() {
	present := t.m.attempts[t.Attempt] == t
	for _, b := range t.Branches {
		t.k.NoteWork(b.Agent, t.Attempt)
		switch counts := present && b.Holder == "" && !b.ended() && !b.publishes(); {
		case counts && !b.counted:
			t.m.loads[b.Agent]++
			b.counted = true
		case !counts && b.counted:
			t.m.loads[b.Agent]--
			b.counted = false
		}
	}
}

// WakeAll schedules advance for every transaction.
func (m *Machine) WakeAll() {
	for _, t := range m.transactions() {
		t.WakeSoon()
	}
}

// ReplicasChanged tells the machine that replicas of an agent have come or gone. Unless repeatBy is zero, requests
// that are outstanding at the agent are sent again by that time.
func (m *Machine) ReplicasChanged(agent string, repeatBy time.Time) {
	for _, t := range m.transactions() {
		b := t.branchOf(agent)
		if b == nil {
			continue
		}
		if !repeatBy.IsZero() {
			b.link.Hurry(repeatBy)
		}
		t.WakeSoon()
	}
}

// HoldMarkers calls hold for each attempt whose marker an agent must keep. An empty agent name stands for every
// agent. The argument lasting says that the attempt may wait for a long time, and that a watermark may pass the
// attempt if it lists it as an exception.
func (m *Machine) HoldMarkers(hold func(agent, attempt string, lasting bool)) {
	for _, t := range m.attempts {
		if t.isOpen() {
			// A conversation may yet call any agent.
			hold("", t.Attempt, false)
		}
		for _, b := range t.Branches {
			if b.Agent != "" && (!t.Forgotten || !b.ended()) {
				// A last agent in the initiator's process does not support exceptions to the watermark.
				hold(b.Agent, t.Attempt, b.Holder == "" || b.ended())
			}
		}
	}
}

// GiveUpOn cancels resync for, and forgets, the transactions that wait only for a retired agent to apply their
// decision.
func (m *Machine) GiveUpOn(agent string) {
	for _, t := range m.transactions() {
		waits := func(b *Branch) bool { return !b.ended() }
		others := slices.ContainsFunc(t.Branches, func(b *Branch) bool { return waits(b) && b.Agent != agent })
		onlyThisAgent := !others && slices.ContainsFunc(t.Branches, waits)
		if t.Decision != "" && !t.isArchived() && !t.Damaged && !t.Forgotten && onlyThisAgent {
			t.markTree("agent "+agent+" was retired", func(t *Tx) { t.ResyncCancelled, t.Forgotten = true, true })
		}
		t.WakeSoon()
	}
}

// InFlight reports whether a transaction is about to finish without outside help, so that
// an owner who wants to stop should wait for it.
func (m *Machine) InFlight() bool {
	for _, t := range m.attempts {
		awaited := slices.ContainsFunc(t.Branches, func(b *Branch) bool {
			return b.link.Kind != "" && m.k.IsOnline(b.Agent) && m.k.Now.Sub(b.link.Since) < m.k.Config.LinkTimeout
		})
		if awaited || (t.State == protocol.StateActive && !t.isIdle() && !t.recovered) {
			return true
		}
	}
	return false
}
