// Package twophase is the machine of two-phase commit, with presumed abort and a last agent.
//
// One attempt of a transaction goes through these states. A star marks a step that is journalled before
// anyone hears of it.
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
// The finished entry is journalled too, and a caller that is waiting does not wait for it. Where no agent
// needs a second wave, as when all have only read, it is the decision's entry, and the caller does.
//
// Prepares, votes and acknowledgements are not journalled. So an attempt that a new owner does not find
// has rolled back, and one that it finds with a decision has that sent again. Only work that must outlast
// its owner is journalled before its prepares: what was accepted without waiting, a transaction with an
// agent that must be told of a rollback too, and one whose spans a successor is to complete.
//
// An attempt that fails for a cause that may pass is abandoned: it rolls
// back, and a new attempt takes over its id.
//
// A vote arrives in Receive (receive.go), which finds its branch. receiveVote (prepare.go) records it. Then
// advance (advance.go) does what the state calls for: here gatherVotes, and after the last vote decide
// (decide.go), which writes the entry. Every input works so. Nothing calls advance but an input or the
// kernel's queue.
//
// A transaction's role (tx.go) says whether it came whole, is a conversation, is a subordinate in a tree, or
// belongs to an outside manager. The saga machine calls the methods in steps.go, and hears of the end through
// the interface there. To the job machine a transaction is a member (job.go).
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
	// attempts has every transaction in memory, and ids those that own their id.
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

// ByID gives the transaction that owns an id, or nil.
func (m *Machine) ByID(id string) *Tx { return m.ids[id] }

// ByAttempt gives an attempt that is in memory, or nil.
func (m *Machine) ByAttempt(attempt string) *Tx { return m.attempts[attempt] }

// transactions lists those in memory from oldest to newest. Map order would make
// a simulation differ between runs.
func (m *Machine) transactions() []*Tx {
	return slices.SortedFunc(maps.Values(m.attempts), func(a, b *Tx) int { return cmp.Compare(a.Attempt, b.Attempt) })
}

func (m *Machine) newTx(state format.TxState) *Tx {
	t := &Tx{TxState: state, m: m, k: m.k}
	t.timer = m.k.NewTimer(t.advance)
	return t
}

// owed is about what a transaction writes besides its arguments and results.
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

// adopt inserts a transaction that this owner has made.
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

// countLoad brings the agents' loads up to date with the transaction. A branch that has ended does
// not count, or an agent that is down would use up the share of each of its partners.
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

// WakeAll has every transaction looked at again.
func (m *Machine) WakeAll() {
	for _, t := range m.transactions() {
		t.WakeSoon()
	}
}

// ReplicasChanged says that replicas of an agent have come or gone. Unless repeatBy is zero, what is outstanding
// at the agent is sent again by then.
func (m *Machine) ReplicasChanged(agent string, repeatBy time.Time) {
	for _, t := range m.transactions() {
		b := t.branchOf(agent)
		if b == nil {
			continue
		}
		if !repeatBy.IsZero() {
			b.link.hurry(repeatBy)
		}
		t.WakeSoon()
	}
}

// HoldMarkers names each attempt whose marker an agent must keep. An empty name stands for every agent. Lasting
// says that the attempt may wait for long, and that a watermark may pass it if it is made an exception.
func (m *Machine) HoldMarkers(hold func(agent, attempt string, lasting bool)) {
	for _, t := range m.attempts {
		if t.isOpen() {
			// A conversation may yet call any agent.
			hold("", t.Attempt, false)
		}
		for _, b := range t.Branches {
			if b.Agent != "" && (!t.Forgotten || !b.ended()) {
				// An initiator's own transaction knows no exceptions.
				hold(b.Agent, t.Attempt, b.Holder == "" || b.ended())
			}
		}
	}
}

// GiveUpOn takes the transactions off the lists that wait only for a retired agent to apply their decision.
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
			return b.link.kind != "" && m.k.IsOnline(b.Agent) && m.k.Now.Sub(b.link.since) < m.k.Config.LinkTimeout
		})
		if awaited || (t.State == protocol.StateActive && !t.isIdle() && !t.recovered) {
			return true
		}
	}
	return false
}
