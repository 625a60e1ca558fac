package twophase

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// draft returns a copy of the transaction on which a plan can be tried.
func (t *Tx) draft() *Tx {
	draft := &Tx{TxState: t.TxState, role: t.role, m: t.m, k: t.k, Branches: make([]*Branch, len(t.Branches))}
	for i, b := range t.Branches {
		draft.Branches[i] = new(*b)
	}
	return draft
}

// plan adds the work to the transaction's branches and picks the last agent. It
// changes nothing if it fails.
func plan(t *Tx, work *protocol.Transaction, c kernel.Caller) error {
	if err := t.k.CheckNotRetired(work); err != nil && c.Request != ownSubmit.Request {
		return err
	}
	draft := t.draft()
	for _, call := range work.Branches {
		b, err := enlist(draft, call)
		if err != nil {
			return err
		}
		b.Calls = append(b.Calls, t.k.Invocation(call.Agent, call.Op, call.Args, nil))
		b.show(t.k.Shown(call))
	}
	if c.Resolver != "" {
		if err := enlistHolder(draft, c); err != nil {
			return err
		}
	}
	if err := chooseLastAgent(draft, c.Verb); err != nil {
		return err
	}
	addMessages(draft, work.Publish)
	t.Branches, t.Wait = draft.Branches, draft.Wait
	return nil
}

// enlist finds or adds the branch for a call.
func enlist(t *Tx, call protocol.Branch) (*Branch, error) {
	a, operation, err := t.k.CheckCall(call)
	if err != nil {
		return nil, err
	}
	if a.Stateless && !operation.Reserves {
		return nil, fmt.Errorf(
			"operation %q at agent %q cannot be rolled back: give it confirm and cancel, or use it as a step of a saga",
			call.Op, call.Agent)
	}
	b := t.branchOf(call.Agent)
	if b == nil {
		if len(t.Branches) >= protocol.MaxAgents {
			return nil, fmt.Errorf("a transaction has at most %d agents", protocol.MaxAgents)
		}
		b = addBranch(t, a)
	}
	// An operation is checked for being read-only only until the branch has changed something.
	if !operation.ReadOnly {
		b.work = max(b.work, changes)
	}
	if b.work == changes && !a.CanPrepare && !operation.Reserves {
		b.work = cannotPrepare
	}
	return b, nil
}

func addBranch(t *Tx, a *kernel.Agent) *Branch {
	if t.Wait == "" {
		t.Wait = initiatorWait(t.Options.WaitForOutcome, a.PlainDatabase)
	}
	b := &Branch{Branch: format.Branch{
		Agent: a.Name, State: protocol.StateActive, Database: a.Database, Stateless: a.Stateless,
		PresumeNothing: a.PresumeNothing || a.Stateless, NobodyWaits: a.NobodyWaits,
	}}
	if wait := agentWait(a.WaitForOutcome, t.Wait, b.PresumeNothing); wait != t.Wait {
		b.Wait = wait
	}
	t.Branches = append(t.Branches, b)
	return b
}

func addMessages(t *Tx, messages []protocol.Message) {
	if len(messages) > 0 {
		t.Branches = append(t.Branches, &Branch{Branch: format.Branch{
			Agent: protocol.Publisher, State: protocol.StatePrepared, Stateless: true,
			Calls: []protocol.Invocation{{Op: format.PublishOp, Args: format.EncodeMessages(messages)}},
		}})
	}
}

func enlistHolder(t *Tx, c kernel.Caller) error {
	a, err := t.k.Registered(c.Resolver)
	switch {
	case len(t.Branches) >= protocol.MaxAgents:
		return fmt.Errorf("a transaction has at most %d agents", protocol.MaxAgents)
	case err != nil:
		return fmt.Errorf("the resolver of the local last agent: %w", err)
	case a.Stateless:
		return fmt.Errorf("agent %q keeps no markers, so it cannot be a resolver", a.Name)
	case c.Ref == "" || c.Detach:
		return errors.New("a local last agent needs a request that has a ref and waits")
	}
	b := addBranch(t, a)
	b.Holder, b.work = kernel.Clip(c.Ref), cannotPrepare
	return nil
}

func chooseLastAgent(t *Tx, verb protocol.Verb) error {
	var must []*Branch
	for _, b := range t.Branches {
		if b.work == cannotPrepare {
			must = append(must, b)
		}
	}
	named := t.Options.LastAgent
	if !mayPickLastAgent(t, verb) {
		if len(must) > 0 {
			return fmt.Errorf(
				"%s cannot prepare, and this transaction has a superior, so it has no last agent: give its operations confirm and cancel",
				describe(must))
		}
		return nil
	}
	var last *Branch
	switch {
	case named == protocol.NoLastAgent:
	case named != "":
		if last = t.branchOf(named); last == nil {
			return fmt.Errorf("last_agent %q has no branch in this transaction", kernel.Clip(named))
		}
		if last.Stateless {
			return fmt.Errorf("last_agent %q keeps no markers, so it cannot hold the decision", named)
		}
	case len(must) > 0:
		last = must[0]
	case t.Superior == nil:
		last = onlyBranch(t)
	}
	if others := slices.DeleteFunc(slices.Clone(must), func(b *Branch) bool { return b == last }); len(others) > 0 {
		return noLastAgentFits(must, named)
	}
	if last != nil {
		last.Last = true
	}
	return nil
}

func onlyBranch(t *Tx) *Branch {
	if len(t.Branches) == 1 && !t.Branches[0].Stateless && !t.Options.BothWaves {
		return t.Branches[0]
	}
	return nil
}

func noLastAgentFits(must []*Branch, named string) error {
	const remedy = "declare the operations that only read, give the others confirm and cancel, turn on prepared transactions, or use a saga"
	if len(must) > 1 {
		return fmt.Errorf("%s cannot prepare, and only one can be the last agent: %s", describe(must), remedy)
	}
	return fmt.Errorf("%s cannot prepare, so it must be the last agent, but last_agent is %q: leave last_agent out, %s",
		describe(must), kernel.Clip(named), remedy)
}

func describe(branches []*Branch) string {
	names := make([]string, len(branches))
	for i, b := range branches {
		names[i] = fmt.Sprintf("agent %q", b.Agent)
		if b.Holder != "" {
			names[i] = "the initiator's own transaction"
		}
	}
	return strings.Join(names, " and ")
}

// mayPickLastAgent reports whether the transaction may have a last agent. An initiator's transaction may, and a
// managed one may if it commits in one phase. A subordinate may if the agent that began it is, or may yet become,
// a last agent itself.
func mayPickLastAgent(t *Tx, verb protocol.Verb) bool {
	if t.role == roleManaged {
		return verb == protocol.VerbCommit
	}
	if t.Superior == nil {
		return true
	}
	parent := t.superior()
	if parent == nil {
		return false
	}
	b := parent.branchOf(t.Superior.Agent)
	return b.Last || (parent.isOpen() && verb == protocol.VerbCall)
}

// initiatorWait resolves the wait-for-outcome option where there is nobody to inherit from.
func initiatorWait(option protocol.Wait, plainDatabase bool) protocol.Wait {
	if option == protocol.WaitNo || option == protocol.WaitInheritOrNo || (option == "" && plainDatabase) {
		return protocol.WaitNo
	}
	return protocol.WaitYes
}

func agentWait(option, initiator protocol.Wait, presumeNothing bool) protocol.Wait {
	if option != protocol.WaitYes && option != protocol.WaitNo && !presumeNothing {
		return initiator
	}
	return initiatorWait(option, false)
}

func (b *Branch) show(call protocol.Branch) {
	b.Shown = append(slices.Clip(b.Shown), protocol.Invocation{Op: call.Op, Args: call.Args})
}
