package twophase

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A subordinate is a conversation that votes and does not decide. Its superior is an outside manager, or a branch
// of another transaction. In the second case the whole tree lives in the root's shard, so that decisions travel
// down the tree through one journal.

func (t *Tx) superior() *Tx {
	if t.Superior == nil {
		return nil
	}
	return t.m.attempts[t.Superior.Attempt]
}

func (t *Tx) root() *Tx {
	for t.superior() != nil {
		t = t.superior()
	}
	return t
}

func (t *Tx) serves(parent *Tx, b *Branch) bool {
	return t.Superior != nil && t.Superior.Attempt == parent.Attempt && t.Superior.Agent == b.Agent
}

func (m *Machine) beginSubordinate(c kernel.Caller) error {
	parent := m.attempts[c.Superior.Attempt]
	if parent == nil || parent.recovered || parent.Decision != "" || parent.branchOf(c.Superior.Agent) == nil {
		return &protocol.Error{
			Code: protocol.CodeRolledBack, ID: c.Transaction.ID, Message: "its superior takes no more work",
			Reason: &protocol.Reason{Code: protocol.ReasonInterrupted},
		}
	}
	if i := slices.IndexFunc(parent.children, func(child *Tx) bool { return child.Owner == c.Ref }); i >= 0 {
		parent.children[i].showTo(c)
		return nil
	}
	depth := 1
	for above := parent; above != nil; above = above.superior() {
		depth++
	}
	if depth > protocol.MaxTreeDepth {
		return fmt.Errorf("a tree has at most %d levels of agents", protocol.MaxTreeDepth)
	}
	// A subordinate finishes work that was admitted, so only the agents' limits apply.
	t := m.newConversation(c)
	t.Superior, t.role = c.Superior, roleSubordinate
	t.Job = nil
	t.Attempts = parent.Attempts
	t.Wait = cmp.Or(parent.branchOf(c.Superior.Agent).Wait, parent.Wait)
	t.Options.BothWaves, t.Options.Timeout = parent.Options.BothWaves, parent.Options.Timeout
	parent.children = append(parent.children, t)
	t.adopt()
	t.showTo(c)
	t.advance()
	return nil
}

func prepareSubordinate(t *Tx, c kernel.Caller) error {
	if t.Superior == nil && t.role != roleManaged {
		return t.wrongState("it has no superior to vote to")
	}
	if t.isOpen() && !t.recovered {
		if err := t.closeConversation(c); err != nil {
			return err
		}
		t.conversation.phase = voting
	}
	t.waiters.Add(c)
	return nil
}

// vote ends a subordinate's prepare wave. A yes vote is journalled with the superior's name.
func (t *Tx) vote() {
	if !slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.State != protocol.StateReadOnly }) {
		t.decide(protocol.Committed, nil)
		return
	}
	t.State = protocol.StatePrepared
	event := t.event(t.k.Now, protocol.EventPrepared, "", t.Result().Superior)
	t.journal()
	t.announce(event)
}

// voteMayBeCounted reports whether a subordinate's yes vote may have been passed on. After that, only the
// superior's decision ends the subordinate.
func (t *Tx) voteMayBeCounted() bool { return t.Superior != nil && t.State == protocol.StatePrepared }

func (t *Tx) followSuperior() {
	parent := t.superior()
	if parent == nil {
		// A superior outlives its subordinates unless it was lost undecided.
		if t.mayPresumeRollback() {
			t.abandon(&protocol.Reason{Code: protocol.ReasonInterrupted, Message: "its superior was lost before the decision"})
		}
		return
	}
	b := parent.branchOf(t.Superior.Agent)
	named := b != nil && b.Subordinate == t.Attempt
	switch {
	case named && b.Delegated:
		if t.State == protocol.StatePrepared {
			t.handOff(t.lastAgent())
		}
	case parent.Decision == "" || (b != nil && b.State == protocol.StateLastAgentPending):
	case named && b.Commits:
		t.Ending = parent.Ending
		t.decide(protocol.Committed, nil)
	default:
		t.Ending = parent.Ending
		t.conversation.told = true
		t.decide(protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonRequested, Message: "its superior rolled back"})
	}
}

// superiorAwaits reports whether the superior has delegated its decision to t, and has yet to adopt t's decision.
func (t *Tx) superiorAwaits() bool {
	parent := t.superior()
	if parent == nil {
		return false
	}
	b := parent.branchOf(t.Superior.Agent)
	return b != nil && b.Delegated && b.Subordinate == t.Attempt && b.State == protocol.StatePrepared
}

// leaveSuperior detaches a finished subordinate from its superior, which keeps the results of its branches.
func (t *Tx) leaveSuperior() {
	parent := t.superior()
	if parent == nil {
		return
	}
	parent.children = slices.DeleteFunc(parent.children, func(child *Tx) bool { return child == t })
	if b := parent.branchOf(t.Superior.Agent); b != nil && len(b.Below) < maxTreeBranches {
		b.Below = append(slices.Clip(b.Below), resultsBelow(t)...)
	}
	parent.WakeSoon()
}

func resultsBelow(child *Tx) []protocol.BranchResult {
	results := child.branchResults(false)
	for i := range results {
		results[i].Via, results[i].Results = cmp.Or(results[i].Via, child.Superior.Agent), nil
	}
	return results
}

// idle ends the work of a managed transaction. The transaction then no longer depends on the process that did the
// work, and its manager must ask for the vote within the transaction's timeout.
func idle(t *Tx, c kernel.Caller) error {
	if t.role != roleManaged || t.conversation.pending != nil {
		return t.wrongState("only a managed transaction, between calls, can be ended")
	}
	if !t.isIdle() {
		t.conversation.phase, t.conversation.leaseEnds = idling, t.k.Now.Add(t.timeout())
	}
	t.showTo(c)
	return nil
}
