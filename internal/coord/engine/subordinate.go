package engine

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// A subordinate is a conversation that votes and does not decide. Its superior is
// an outside manager, or a branch of another transaction: the tree then lives in
// the root's shard, so that decisions travel down it through one journal.

func (e *Engine) superiorOf(t *Tx) *Tx {
	if t.Superior == nil {
		return nil
	}
	return e.attempts[t.Superior.Attempt]
}

func (e *Engine) rootOf(t *Tx) *Tx {
	for e.superiorOf(t) != nil {
		t = e.superiorOf(t)
	}
	return t
}

func (t *Tx) serves(parent *Tx, b *Branch) bool {
	return t.Superior != nil && t.Superior.Attempt == parent.Attempt && t.Superior.Agent == b.Agent
}

func (e *Engine) beginSubordinate(c caller) error {
	parent := e.attempts[c.Superior.Attempt]
	if parent == nil || parent.recovered || parent.Decision != "" || parent.branchOf(c.Superior.Agent) == nil {
		return &protocol.Error{
			Code: protocol.CodeRolledBack, ID: c.Transaction.ID, Message: "its superior takes no more work",
			Reason: &protocol.Reason{Code: protocol.ReasonInterrupted},
		}
	}
	if i := slices.IndexFunc(parent.children, func(child *Tx) bool { return child.Owner == c.Ref }); i >= 0 {
		e.respondWithState(parent.children[i], c)
		return nil
	}
	depth := 1
	for above := parent; above != nil; above = e.superiorOf(above) {
		depth++
	}
	if depth > protocol.MaxTreeDepth {
		return fmt.Errorf("a tree has at most %d levels of agents", protocol.MaxTreeDepth)
	}
	// A subordinate finishes work that was admitted, so only the agents' limits apply.
	t := e.newConversation(c)
	t.Superior, t.Managed, t.Job, t.Attempts = c.Superior, false, nil, parent.Attempts
	t.Wait = cmp.Or(parent.branchOf(c.Superior.Agent).Wait, parent.Wait)
	t.Options.BothWaves, t.Options.Timeout = parent.Options.BothWaves, parent.Options.Timeout
	parent.children = append(parent.children, t)
	e.adopt(t)
	e.respondWithState(t, c)
	e.advance(t)
	return nil
}

// mayPickLastAgent holds for an initiator, and for an agent that is, or may yet
// become, a last agent itself.
func (e *Engine) mayPickLastAgent(t *Tx, verb protocol.Verb) bool {
	if t.Managed {
		return verb == protocol.VerbCommit
	}
	if t.Superior == nil {
		return true
	}
	parent := e.superiorOf(t)
	if parent == nil {
		return false
	}
	b := parent.branchOf(t.Superior.Agent)
	return b.Last || (parent.isOpen() && verb == protocol.VerbCall)
}

func (e *Engine) prepareSubordinate(t *Tx, c caller) error {
	if t.Superior == nil && !t.Managed {
		return wrongState(t, "it has no superior to vote to")
	}
	if t.isOpen() && !t.recovered {
		if err := e.closeConversation(t, c); err != nil {
			return err
		}
		t.talk.voting = true
	}
	t.waiters.add(c)
	return nil
}

// vote ends a subordinate's prepare wave. Its yes is journalled with its superior's name.
func (e *Engine) vote(t *Tx) {
	if !slices.ContainsFunc(t.Branches, func(b *Branch) bool { return b.State != protocol.StateReadOnly }) {
		e.decide(t, protocol.Committed, nil)
		return
	}
	t.State = protocol.StatePrepared
	event := t.event(e.now, protocol.EventPrepared, "", e.result(t).Superior)
	e.journal(t)
	e.announce(t, event)
}

// isCounted reports whether a subordinate's yes vote may have been passed on.
// Then only the superior's decision ends it.
func (e *Engine) isCounted(t *Tx) bool { return t.Superior != nil && t.State == protocol.StatePrepared }

func (e *Engine) followSuperior(t *Tx) {
	parent := e.superiorOf(t)
	if parent == nil {
		// A superior outlives its subordinates unless it was lost undecided.
		if e.mayPresumeRollback(t) {
			e.abandon(t, &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "its superior was lost before the decision"})
		}
		return
	}
	b := parent.branchOf(t.Superior.Agent)
	named := b != nil && b.Subordinate == t.Attempt
	switch {
	case named && b.Delegated:
		if t.State == protocol.StatePrepared {
			e.handOff(t, t.lastAgent())
		}
	case parent.Decision == "" || (b != nil && b.State == protocol.StateLastAgentPending):
	case named && b.Commits:
		t.Ending = parent.Ending
		e.decide(t, protocol.Committed, nil)
	default:
		t.Ending, t.talk.told = parent.Ending, true
		e.decide(t, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonRequested, Message: "its superior rolled back"})
	}
}

// superiorAwaits reports whether the superior has delegated its decision to t, and
// has yet to take it.
func (e *Engine) superiorAwaits(t *Tx) bool {
	parent := e.superiorOf(t)
	if parent == nil {
		return false
	}
	b := parent.branchOf(t.Superior.Agent)
	return b != nil && b.Delegated && b.Subordinate == t.Attempt && b.State == protocol.StatePrepared
}

// leaveSuperior leaves a finished subordinate's branches with its superior.
func (e *Engine) leaveSuperior(t *Tx) {
	parent := e.superiorOf(t)
	if parent == nil {
		return
	}
	parent.children = slices.DeleteFunc(parent.children, func(child *Tx) bool { return child == t })
	if b := parent.branchOf(t.Superior.Agent); b != nil && len(b.Below) < maxTreeBranches {
		b.Below = append(slices.Clip(b.Below), e.resultsBelow(t)...)
	}
	e.wakeSoon(parent)
}

func (e *Engine) resultsBelow(child *Tx) []protocol.BranchResult {
	results := e.branchResults(child)
	for i := range results {
		results[i].Via, results[i].Results = cmp.Or(results[i].Via, child.Superior.Agent), nil
	}
	return results
}

// idle ends the work of a managed transaction. It no longer depends on the process
// that did the work, and its manager has the timeout to ask for the vote.
func (e *Engine) idle(t *Tx, c caller) error {
	if !t.Managed || t.talk.pending != nil {
		return wrongState(t, "only a managed transaction, between calls, can be ended")
	}
	if !t.Idle {
		t.Idle, t.talk.leaseEnds = true, e.now.Add(t.timeout())
	}
	e.respondWithState(t, c)
	return nil
}

// release is forget for an outside manager, which may forget only its own.
func (e *Engine) release(c caller) error {
	if t := e.ids[c.ID]; t != nil && !t.Managed {
		return wrongState(t, "it does not belong to an outside manager")
	}
	return byOperator((*Engine).forget)(e, c)
}
