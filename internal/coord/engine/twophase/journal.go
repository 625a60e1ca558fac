package twophase

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// entry returns a journal entry with all that the next owner needs to know of the transaction.
func (t *Tx) entry() *format.Entry {
	stored := &format.Tx{
		TxState: t.TxState, Branches: make([]format.Branch, len(t.Branches)),
		Conversation: t.converses(), Managed: t.role == roleManaged, Idle: t.isIdle(),
	}
	stored.Timeline = t.Timeline.Clone()
	for i, b := range t.Branches {
		stored.Branches[i] = b.Branch
		if !b.Stateless && (!t.Detached || t.Decision != "") {
			stored.Branches[i].Calls = nil
		}
	}
	return &format.Entry{Kind: format.EntryTx, Tx: stored}
}

// journal writes the transaction's entry, and holds the transaction's later effects until that entry is durable.
func (t *Tx) journal() *format.Entry {
	entry := t.entry()
	t.storage, t.gate = max(t.storage, journalled), t.k.Write(entry)
	return entry
}

// Entry returns a journal entry with the whole state of an attempt, or nil if the attempt has finished.
func (m *Machine) Entry(attempt string) *format.Entry {
	if t := m.attempts[attempt]; t != nil && !t.isArchived() {
		return t.entry()
	}
	return nil
}

// Replay applies a stored transaction, which replaces all that was known of its attempt.
func (m *Machine) Replay(stored *format.Tx) {
	m.Remove(stored.Attempt)
	t := m.newTx(stored.TxState)
	t.storage = journalled
	t.Timeline = t.Timeline.Clone()
	for _, b := range stored.Branches {
		b.Results, b.Below = slices.Clip(b.Results), slices.Clip(b.Below)
		t.Branches = append(t.Branches, &Branch{Branch: b, contact: asked})
	}
	switch {
	case stored.Managed:
		t.role = roleManaged
	case stored.Superior != nil:
		t.role = roleSubordinate
	case stored.Conversation:
		t.role = roleConversation
	}
	if stored.Idle {
		t.conversation.phase = idling
	}
	m.k.Replayed(t.Attempt)
	t.insert()
	t.countJobCommit()
}

// Recover resumes the transactions of an earlier owner.
func (m *Machine) Recover() {
	for _, t := range m.transactions() {
		t.recover()
		t.WakeSoon()
	}
}

// recover rebuilds the parts of a transaction's state that the journal does not hold.
func (t *Tx) recover() {
	t.recovered, t.decided = true, t.k.Now
	t.voteBy = t.k.Now.Add(t.timeout())
	t.repeatable = t.Detached && t.m.ids[t.ID] == t
	t.conversation.told = true
	if parent := t.superior(); parent != nil {
		parent.children = append(parent.children, t)
	}
	t.m.jobs.Join(t.Job, t.Attempt, t)
	if t.isTraced() {
		t.k.Emit(kernel.Open, &kernel.Resume{
			Note: t.noteOf(protocol.Event{}), Root: t.Root, Started: t.Started, Timeline: t.Timeline.Clone(),
		})
	}
	t.note(protocol.EventTakeover, "", "")
	for _, b := range t.Branches {
		if b.State == protocol.StateCommitting || b.State == protocol.StateRollingBack {
			t.note(protocol.EventResync, b.Agent, "repeating the decision after a takeover")
		}
	}
}

// mayPresumeRollback reports whether an attempt that an earlier owner left undecided may be presumed to have
// rolled back. The journal must be trusted, and each of the attempt's agents must have been heard.
func (t *Tx) mayPresumeRollback() bool {
	agents := t.peersOf(&Branch{})
	if t.Superior != nil {
		agents = append(agents, t.Superior.Agent)
	}
	return t.k.MayPresume() && t.k.Unheard(t.Attempt, agents) == ""
}

// Doubt marks the work that may have committed in entries that the journal has lost.
func (m *Machine) Doubt() {
	for _, t := range m.transactions() {
		if t.Detached && t.Decision == "" && t.recovered {
			t.Doubtful = true
			t.journal()
		}
	}
}
