package engine

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// agentState is what the engine knows of a registered agent. None of it is journalled.
type agentState struct {
	protocol.Declaration
	replicas  []string
	versions  map[string]protocol.Declaration
	witnessed bool
	// load counts the two-phase transactions in which the agent's branch has not ended.
	load int
	// contendedUntil is how long new transactions prepare in agent order.
	contendedUntil time.Time
	// watermark is the last one sent, and newest the latest attempt with work here.
	watermark, newest string
	steps, undos      window
}

func (a *agentState) online() bool { return a != nil && len(a.replicas) > 0 }

// SetAgent registers an agent, and says which of its replicas are alive. A driver
// calls it for every known agent before Lead, and then on each change.
func (e *Engine) SetAgent(now time.Time, declaration protocol.Declaration, replicas []string) {
	e.now = now
	a := e.agents[declaration.Name]
	if a == nil {
		// One that registers under this owner has just said what it has seen.
		a = &agentState{}
		e.agents[declaration.Name] = a
		for _, t := range e.attempts {
			e.countLoad(t)
		}
		if !e.ledSince.IsZero() {
			e.Heard(now, declaration.Name)
		}
	}
	before := a.replicas
	a.Declaration, a.replicas = declaration, replicas
	if e.ledSince.IsZero() || slices.Equal(before, replicas) {
		return
	}
	// A replica that left may have taken requests with it, and the first to come back
	// need not wait for a long back-off.
	left := func(replica string) bool {
		return slices.Contains(before, replica) && !slices.Contains(replicas, replica)
	}
	repeat := len(before) == 0 || slices.ContainsFunc(before, left)
	if repeat && a.online() {
		e.hurry(&a.steps, now.Add(e.config.LinkTimeout/8))
		e.hurry(&a.undos, now.Add(e.config.LinkTimeout/8))
	}
	for _, t := range e.transactions() {
		b := t.branchOf(declaration.Name)
		if b == nil {
			continue
		}
		if repeat && a.online() {
			b.link.hurry(now.Add(e.config.LinkTimeout / 8))
		}
		if t.isOpen() && b.Session != "" && left(b.Replica) {
			e.abandon(t, &protocol.Reason{Code: protocol.ReasonLostWork, Agent: b.Agent, Message: "the replica that held its work is gone"})
		}
		e.advance(t)
	}
}

func (e *Engine) sortedAgents() []*agentState {
	return slices.SortedFunc(maps.Values(e.agents), func(a, b *agentState) int { return cmp.Compare(a.Name, b.Name) })
}

// Knows reports whether every agent and operation that a request names is registered.
func (e *Engine) Knows(request *protocol.Request) bool {
	known := request.Resolver == "" || e.agents[request.Resolver] != nil
	check := func(agent, op string) {
		_, _, err := e.operation(agent, op)
		known = known && err == nil
	}
	if request.Call != nil {
		check(request.Call.Agent, request.Call.Op)
	}
	if request.Transaction != nil {
		eachCall(request.Transaction, check)
	}
	return known
}

func eachCall(tx *protocol.Transaction, visit func(agent, op string)) {
	for _, b := range tx.Branches {
		visit(b.Agent, b.Op)
	}
	for _, step := range tx.Steps {
		if len(step.Branches) == 0 {
			visit(step.Agent, step.Op)
		}
		for _, b := range slices.Concat(step.Branches, step.Undo) {
			visit(b.Agent, b.Op)
		}
	}
}

func (e *Engine) agent(name string) (*agentState, error) {
	if a := e.agents[name]; a != nil {
		return a, nil
	}
	return nil, fmt.Errorf("unknown agent %q: start it once to register it (registered: %s)",
		clip(name), listNames(slices.Sorted(maps.Keys(e.agents))))
}

func (e *Engine) operation(agent, op string) (*agentState, protocol.Operation, error) {
	a, err := e.agent(agent)
	if err != nil {
		return nil, protocol.Operation{}, err
	}
	operation, ok := a.Operations[op]
	if !ok {
		return nil, operation, fmt.Errorf("unknown operation %q at agent %q (it has: %s)",
			clip(op), agent, listNames(slices.Sorted(maps.Keys(a.Operations))))
	}
	return a, operation, nil
}

// checkCall checks an operation and the names of its arguments against the
// agent's declaration.
func (e *Engine) checkCall(call protocol.Branch) (*agentState, protocol.Operation, error) {
	a, operation, err := e.operation(call.Agent, call.Op)
	if err != nil {
		return nil, operation, err
	}
	if err := checkArguments(operation, call.Args); err != nil {
		return nil, operation, fmt.Errorf("operation %q at agent %q: %w", call.Op, call.Agent, err)
	}
	return a, operation, nil
}

func checkArguments(operation protocol.Operation, args json.RawMessage) error {
	if len(operation.Required) == 0 && (!operation.Closed || string(args) == "{}") {
		return nil
	}
	var given map[string]json.RawMessage
	if len(args) > 0 && codec.Decode(args, &given) != nil {
		return fmt.Errorf("args must be an object (it takes: %s)", listNames(slices.Concat(operation.Required, operation.Optional)))
	}
	if _, whole := given[payload.ReferenceKey]; whole {
		// The arguments are an earlier step's result, which is not known yet.
		return nil
	}
	for _, name := range operation.Required {
		if _, ok := given[name]; !ok {
			return fmt.Errorf("missing argument %q", name)
		}
		delete(given, name)
	}
	for _, name := range operation.Optional {
		delete(given, name)
	}
	if operation.Closed && len(given) > 0 {
		return fmt.Errorf("unknown argument %q (it takes: %s)",
			clip(slices.Min(slices.Collect(maps.Keys(given)))), listNames(slices.Concat(operation.Required, operation.Optional)))
	}
	return nil
}

func listNames(names []string) string {
	const most = 20
	switch {
	case len(names) == 0:
		return "none"
	case len(names) > most:
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
