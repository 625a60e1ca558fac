package kernel

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Agent is what the engine knows of a registered agent. None of it is journalled.
type Agent struct {
	protocol.Declaration
	// Replicas has the live replicas. Versions has each replica's declaration while the declarations differ, and is nil
	// otherwise.
	Replicas []string
	Versions map[string]protocol.Declaration
	// heard says that the agent has told this owner which positions of the journal it has seen.
	heard bool
}

// AllKeep reports whether each of the agent's replicas takes a watermark with exceptions.
func (a *Agent) AllKeep() bool {
	for _, version := range a.Versions {
		if !version.Keeps {
			return false
		}
	}
	return a.Keeps
}

// Register stores an agent's declaration and live replicas, and returns the agent's previous replicas.
func (k *Kernel) Register(declaration protocol.Declaration, replicas []string) (before []string) {
	a := k.agents[declaration.Name]
	if a == nil {
		// An agent that registers under this owner has just reported the positions that it has seen.
		a = &Agent{heard: k.Leads()}
		k.agents[declaration.Name] = a
	}
	before, a.Declaration, a.Replicas = a.Replicas, declaration, replicas
	return before
}

// Retire journals that an operator has retired the agent. New work for the agent is then refused, and nothing waits for
// the agent to report what it has seen of the journal.
func (k *Kernel) Retire(a *Agent, by string) {
	if k.history.Retired == nil {
		k.history.Retired = map[string]format.Retirement{}
	}
	k.history.Retired[a.Name] = format.Retirement{By: by, Millis: k.Now.UnixMilli(), Replicas: a.Replicas}
	message := fmt.Sprintf("%s retired agent %s", by, a.Name)
	k.Notify(k.WriteHistory(), protocol.Notice{Kind: protocol.NoticeForced, Agent: a.Name, Message: message})
}

// IsRetired reports whether an operator has retired the agent.
func (k *Kernel) IsRetired(name string) bool {
	_, retired := k.history.Retired[name]
	return retired
}

// Reinstate ends the retirement of an agent that has been started again.
func (k *Kernel) Reinstate(a *Agent) {
	retirement, retired := k.history.Retired[a.Name]
	if retired && slices.ContainsFunc(a.Replicas, func(replica string) bool { return !slices.Contains(retirement.Replicas, replica) }) {
		delete(k.history.Retired, a.Name)
		k.Notify(k.WriteHistory(), protocol.Notice{Kind: protocol.NoticeForced, Agent: a.Name, Message: fmt.Sprintf(
			"agent %s, which %s had retired, has been started again and takes work", a.Name, retirement.By)})
	}
}

// CheckNotRetired returns an error if the work names a retired agent.
func (k *Kernel) CheckNotRetired(work *protocol.Transaction) (err error) {
	if len(k.history.Retired) > 0 {
		EachCall(work, func(agent, _ string) {
			if retirement, retired := k.history.Retired[agent]; retired {
				err = fmt.Errorf("agent %q was retired by %s: to use it again, start it", agent, retirement.By)
			}
		})
	}
	return err
}

// isAwaited reports whether this owner still waits for the agent to report what it has seen of the journal.
func (k *Kernel) isAwaited(name string) bool {
	a := k.agents[name]
	return (a == nil || !a.heard) && !k.IsRetired(name)
}

// Agent returns the registered agent of this name, or nil.
func (k *Kernel) Agent(name string) *Agent { return k.agents[name] }

// IsOnline reports whether a replica of the agent is alive.
func (k *Kernel) IsOnline(name string) bool {
	a := k.agents[name]
	return name == protocol.Publisher || (a != nil && len(a.Replicas) > 0)
}

// NoteWork records that an attempt has work at the agent.
func (k *Kernel) NoteWork(agent, attempt string) { k.newest[agent] = max(k.newest[agent], attempt) }

// NewestAt returns the latest attempt that has had work at the agent, or "" if NoteWork has recorded none.
func (k *Kernel) NewestAt(agent string) string { return k.newest[agent] }

// Agents returns the registered agents, sorted by name.
func (k *Kernel) Agents() []*Agent {
	return slices.SortedFunc(maps.Values(k.agents), func(a, b *Agent) int { return cmp.Compare(a.Name, b.Name) })
}

// Knows reports whether every agent and operation that a request names is registered.
func (k *Kernel) Knows(request *protocol.Request) bool {
	known := request.Resolver == "" || k.agents[request.Resolver] != nil
	check := func(agent, op string) {
		_, _, err := k.operation(agent, op)
		known = known && err == nil
	}
	if request.Call != nil {
		check(request.Call.Agent, request.Call.Op)
	}
	if request.Transaction != nil {
		EachCall(request.Transaction, check)
	}
	return known
}

// EachCall calls visit for each operation that a transaction names.
func EachCall(tx *protocol.Transaction, visit func(agent, op string)) {
	for _, b := range tx.Branches {
		visit(b.Agent, b.Op)
	}
	if tx.Function != nil {
		visit(tx.Function.Agent, tx.Function.Op)
	}
	for _, step := range tx.Steps {
		if step.Function != nil {
			visit(step.Function.Agent, step.Function.Op)
		} else if len(step.Branches) == 0 && !step.Waits() {
			visit(step.Agent, step.Op)
		}
		for _, b := range slices.Concat(step.Branches, step.Undo) {
			visit(b.Agent, b.Op)
		}
	}
}

// Registered is like Agent, but returns an error for an unknown name.
func (k *Kernel) Registered(name string) (*Agent, error) {
	if a := k.agents[name]; a != nil {
		return a, nil
	}
	return nil, fmt.Errorf("unknown agent %q: start it once to register it (registered: %s)",
		Clip(name), listNames(slices.Sorted(maps.Keys(k.agents))))
}

func (k *Kernel) operation(agent, op string) (*Agent, protocol.Operation, error) {
	a, err := k.Registered(agent)
	if err != nil {
		return nil, protocol.Operation{}, err
	}
	operation, ok := a.Operations[op]
	if !ok {
		return nil, operation, fmt.Errorf("unknown operation %q at agent %q (it has: %s)",
			Clip(op), agent, listNames(slices.Sorted(maps.Keys(a.Operations))))
	}
	return a, operation, nil
}

// CheckCall checks an operation and the names of its arguments against the
// agent's declaration.
func (k *Kernel) CheckCall(call protocol.Branch) (*Agent, protocol.Operation, error) {
	return k.checkCall(call, false)
}

// CheckFunction is CheckCall for the function of a saga.
func (k *Kernel) CheckFunction(call protocol.Branch) error {
	_, _, err := k.checkCall(call, true)
	return err
}

func (k *Kernel) checkCall(call protocol.Branch, function bool) (*Agent, protocol.Operation, error) {
	a, operation, err := k.operation(call.Agent, call.Op)
	switch {
	case err != nil:
		return nil, operation, err
	case operation.Function == function:
		err = checkArguments(operation, call.Args)
	case function:
		err = errors.New("it is not the function of a saga: make it a step or a branch")
	default:
		err = errors.New("it is the function of a saga: give it as function")
	}
	if err != nil {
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
			Clip(slices.Min(slices.Collect(maps.Keys(given)))), listNames(slices.Concat(operation.Required, operation.Optional)))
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

// Shown returns a call as results may show it, without the arguments that its operation hides. If the operation's
// declaration is not known, all arguments are hidden.
func (k *Kernel) Shown(call protocol.Branch) protocol.Branch {
	hidden := []string{"*"}
	if a := k.agents[call.Agent]; a != nil {
		if operation, declared := a.Operations[call.Op]; declared {
			hidden = operation.Hidden
			for _, version := range a.Versions {
				hidden = slices.Concat(hidden, version.Operations[call.Op].Hidden)
			}
		}
	}
	if k.Config.HideArguments || call.Agent == protocol.Publisher {
		return protocol.Branch{Agent: call.Agent, Op: call.Op}
	}
	return protocol.Branch{Agent: call.Agent, Op: call.Op, Args: payload.Hide(call.Args, hidden)}
}
