package engine

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func (e *Engine) submit(c caller) error {
	work := c.Transaction
	if work == nil || work.ID == "" {
		return errors.New("a submit needs a transaction with an id")
	}
	if err := work.Validate(); err != nil {
		return err
	}
	digest := digestOf(work)
	if t := e.ids[work.ID]; t != nil {
		return e.join(t, c, digest)
	}
	if s := e.sagaIDs[work.ID]; s != nil {
		if s.Digest != digest {
			return reusedID(s.ID)
		}
		s.waiters.add(c)
		e.advanceSaga(s)
		return nil
	}
	if pointer, found := e.archive.ByID(work.ID); found {
		e.recall(c, pointer, digest)
		return nil
	}
	if t := e.endedWithJob(c); t != nil {
		t.waiters.add(c)
		e.advance(t)
		return nil
	}
	if e.mayHaveForgotten(c) {
		e.answerForgotten(c)
		return nil
	}
	if e.lacksWitnessOf(c) {
		return nil
	}
	if len(work.Steps) > 0 {
		return e.submitSaga(c, digest)
	}
	t := e.newTx(c, work.ID, work.Options)
	t.Digest, t.Detached, t.repeatable = digest, c.Detach, true
	if err := e.plan(t, work, c); err != nil {
		return err
	}
	if err := e.admit(t); err != nil {
		return err
	}
	t.waiters.add(c)
	e.start(t)
	return nil
}

// join adds a caller to the attempt that runs under its id.
func (e *Engine) join(t *Tx, c caller, digest string) error {
	if t.Digest != digest {
		return reusedID(t.ID)
	}
	if t.Decision == "" && !t.repeatable && t.Forced == nil {
		t.talk.successor = &c
	}
	if c.Detach && !t.Detached && t.Decision == "" {
		if !t.repeatable {
			// The work is not at hand. The caller is answered by the next attempt, or by
			// the decision.
			t.waiters.add(c)
			return nil
		}
		t.Detached = true
		e.journal(t)
	}
	t.waiters.add(c)
	e.advance(t)
	return nil
}

func (e *Engine) newTx(c caller, id string, options protocol.Options) *Tx {
	t := &Tx{TxState: TxState{
		ID: id, Attempt: e.names.next(e.now), Attempts: 1, State: protocol.StateActive,
		Options: options, Job: c.Job, Started: e.now, Trace: c.Trace,
		Timeline: make(timeline, 0, 8),
	}}
	t.voteBy = e.now.Add(t.timeout())
	return t
}

// plan adds the work to the transaction's branches and picks the last agent. It
// changes nothing if it fails.
func (e *Engine) plan(t *Tx, work *protocol.Transaction, c caller) error {
	branches := make([]*Branch, len(t.Branches), len(t.Branches)+len(work.Branches))
	for i, b := range t.Branches {
		copied := *b
		branches[i] = &copied
	}
	draft := &Tx{TxState: t.TxState}
	draft.Branches = branches
	for _, call := range work.Branches {
		b, err := e.enlist(draft, call)
		if err != nil {
			return err
		}
		b.Calls = append(b.Calls, e.invocation(call.Agent, call.Op, call.Args, nil))
	}
	if c.Resolver != "" {
		if err := e.enlistHolder(draft, c); err != nil {
			return err
		}
	}
	if err := e.chooseLastAgent(draft, c.Verb); err != nil {
		return err
	}
	draft.addMessages(work.Publish)
	t.Branches, t.Wait = draft.Branches, draft.Wait
	return nil
}

// enlist finds or adds the branch for a call.
func (e *Engine) enlist(t *Tx, call protocol.Branch) (*Branch, error) {
	a, operation, err := e.checkCall(call)
	if err != nil {
		return nil, err
	}
	if a.Stateless && !operation.Reserves {
		return nil, fmt.Errorf("operation %q at agent %q cannot be rolled back: give it confirm and cancel, or use it as a step of a saga", call.Op, call.Agent)
	}
	b := t.branchOf(call.Agent)
	if b == nil {
		if len(t.Branches) >= protocol.MaxAgents {
			return nil, fmt.Errorf("a transaction has at most %d agents", protocol.MaxAgents)
		}
		b = t.addBranch(a)
	}
	// A read is held to its word only until the branch has changed something.
	b.changes = b.changes || !operation.ReadOnly
	b.cannotPrepare = b.cannotPrepare || (!a.CanPrepare && !operation.Reserves && b.changes)
	return b, nil
}

func (t *Tx) addBranch(a *agentState) *Branch {
	if t.Wait == "" {
		t.Wait = initiatorWait(t.Options.WaitForOutcome, a.PlainDatabase)
	}
	b := &Branch{
		Agent: a.Name, State: protocol.StateActive, Database: a.Database, Stateless: a.Stateless,
		PresumeNothing: a.PresumeNothing || a.Stateless, NobodyWaits: a.NobodyWaits,
	}
	if wait := agentWait(a.WaitForOutcome, t.Wait, b.PresumeNothing); wait != t.Wait {
		b.Wait = wait
	}
	t.Branches = append(t.Branches, b)
	return b
}

func (e *Engine) enlistHolder(t *Tx, c caller) error {
	a, err := e.agent(c.Resolver)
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
	b := t.addBranch(a)
	b.Holder, b.cannotPrepare = clip(c.Ref), true
	return nil
}

func (e *Engine) chooseLastAgent(t *Tx, verb protocol.Verb) error {
	var must []*Branch
	for _, b := range t.Branches {
		if b.cannotPrepare {
			must = append(must, b)
		}
	}
	named := t.Options.LastAgent
	if !e.mayPickLastAgent(t, verb) {
		if len(must) > 0 {
			return fmt.Errorf("%s cannot prepare, and this transaction has a superior, so it has no last agent: give its operations confirm and cancel", describe(must))
		}
		return nil
	}
	var last *Branch
	switch {
	case named == protocol.NoLastAgent:
	case named != "":
		if last = t.branchOf(named); last == nil {
			return fmt.Errorf("last_agent %q has no branch in this transaction", clip(named))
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
		return cannotPrepare(must, named)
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

func cannotPrepare(must []*Branch, named string) error {
	const remedy = "declare the operations that only read, give the others confirm and cancel, turn on prepared transactions, or use a saga"
	if len(must) > 1 {
		return fmt.Errorf("%s cannot prepare, and only one can be the last agent: %s", describe(must), remedy)
	}
	return fmt.Errorf("%s cannot prepare, so it must be the last agent, but last_agent is %q: leave last_agent out, %s", describe(must), clip(named), remedy)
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

// admit refuses new work early enough to leave room for finishing the old.
func (e *Engine) admit(t *Tx) error {
	if err := e.admitAny(t.ID); err != nil {
		return err
	}
	if err := e.checkJob(t.Job); err != nil {
		return err
	}
	for _, b := range t.Branches {
		if err := e.admitAt(t, b.Agent); err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) admitAny(id string) error {
	switch {
	case e.history.Alarm != "":
		return protocol.Errorf(protocol.CodeUnavailable, id, "no new work is taken: %s", e.history.Alarm)
	case e.storeFull != "":
		return protocol.Errorf(protocol.CodeBusy, id, "busy: %s", e.storeFull)
	case e.unfinished() >= e.config.MaxUnfinished:
		return protocol.Errorf(protocol.CodeBusy, id, "busy: shard %d has %d unfinished transactions, which is its limit; try again later",
			e.config.Shard, e.unfinished())
	}
	return nil
}

func (e *Engine) admitAt(t *Tx, agent string) error {
	if a := e.agents[agent]; a != nil && a.load >= e.config.MaxPerAgent {
		return protocol.Errorf(protocol.CodeBusy, t.ID, "busy: agent %q has %d unfinished transactions, which is its limit; try again later", agent, a.load)
	}
	return nil
}

// start puts a planned attempt in memory and sends its first wave.
func (e *Engine) start(t *Tx) {
	e.adopt(t)
	e.startPreparing(t)
	e.advance(t)
}

func (e *Engine) adopt(t *Tx) {
	e.insert(t)
	if job := e.jobOf(t); job != nil {
		job.live[t.Attempt] = t
	}
}
