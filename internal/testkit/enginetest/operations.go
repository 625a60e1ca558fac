package enginetest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Work is the input of every operation. An operation has the effect with that name, and returns its input.
type Work struct {
	Name string `json:"name"`
}

// Call names the operation at the agent that has the named effect, and a compensation.
func Call(agent, name string) protocol.Branch { return protocol.Call(agent, "do", Work{name}) }

// Final is [Call] without a compensation.
func Final(agent, name string) protocol.Branch { return protocol.Call(agent, "final", Work{name}) }

// Reverse names the operation that takes the effect away, for the undo of a two-phase step.
func Reverse(agent, name string) protocol.Branch { return protocol.Call(agent, "reverse", Work{name}) }

// Behaviour is what becomes of the requests for an effect, or for the step with its name.
type Behaviour int

// The values of [Behaviour]. Fails and FailsToUndo give errors that may pass. AnswersLater commits, and takes a token.
const (
	Works Behaviour = iota
	Refuses
	Fails
	FailsToUndo
	AnswersLater
	LosesRequests
	LosesAnswers
)

// operations has what the agents' operations are told to do, and what they have done.
type operations struct {
	// Sent has the records that the engine has sent.
	Sent []kernel.Send
	// Tokens has the latest token of each effect that answers later.
	Tokens map[string]string

	scripts   map[string]Behaviour
	functions []func(*flow.Run) error
	log       []string
	stores    []*memory.Store
	outside   map[string]int64
}

func newOperations() operations {
	return operations{Tokens: map[string]string{}, scripts: map[string]Behaviour{}, outside: map[string]int64{}}
}

// Script sets the behaviour for the names, from now on.
func (o *operations) Script(behaviour Behaviour, names ...string) {
	for _, name := range names {
		o.scripts[name] = behaviour
	}
}

// Function names a function at [Host] that runs the code, and whose result is null.
func (o *operations) Function(code func(*flow.Run) error) *protocol.Branch {
	o.functions = append(o.functions, code)
	return new(protocol.Call(Host, "function", len(o.functions)-1))
}

// Start asks a function for a step of any kind that has an effect, or for a signal.
func Start(f *flow.Run, step protocol.Step) flow.Future[json.RawMessage] {
	return flow.Start(f, step.Name, protocol.Signature[int, json.RawMessage]{}, 0, func(asked *protocol.Step) { *asked = step })
}

var errOutage = errors.New("the service is down")

func operationsWith[Tx any](o *operations, change func(context.Context, Tx, string, int64) error) map[string]work.Operation[Tx] {
	run := func(ctx context.Context, tx Tx, args json.RawMessage) (json.RawMessage, error) {
		name := nameIn(args)
		switch o.scripts[name] {
		case Refuses:
			return nil, &work.Refusal{Code: protocol.ReasonRefused, Message: "no"}
		case Fails:
			return nil, errOutage
		case AnswersLater:
			in := scope.From(ctx)
			in.Later, o.Tokens[name] = true, in.Token
		}
		o.log = append(o.log, "+"+name)
		return args, change(ctx, tx, name, 1)
	}
	undo := func(ctx context.Context, tx Tx, args, _ json.RawMessage) error {
		name := nameIn(args)
		if o.scripts[name] == FailsToUndo {
			return errOutage
		}
		o.log = append(o.log, "-"+name)
		return change(ctx, tx, name, -1)
	}
	reverse := func(ctx context.Context, tx Tx, args json.RawMessage) (json.RawMessage, error) {
		return args, undo(ctx, tx, args, nil)
	}
	return map[string]work.Operation[Tx]{
		"do": {Run: run, Compensate: undo}, "final": {Run: run}, "reverse": {Run: reverse}, "function": {Function: o.runFunction},
	}
}

// changeOutside is a service that honours idempotency keys: a repeated call or compensation changes nothing.
func (o *operations) changeOutside(_ context.Context, _ external.NoTx, name string, by int64) error {
	o.outside[name] = max(0, by)
	return nil
}

func (o *operations) runFunction(run *function.Run, input json.RawMessage) (json.RawMessage, *protocol.Reason) {
	number, _ := strconv.Atoi(string(input))
	if err := o.functions[number]((*flow.Run)(run)); err != nil {
		return nil, &protocol.Reason{Code: protocol.ReasonRefused, Message: err.Error()}
	}
	return json.RawMessage("null"), nil
}

// WantRuns checks which operations and compensations have run so far, in order. They are written as "+a +b -b".
func (s *Shard) WantRuns(want string) {
	s.t.Helper()
	if got := strings.Join(s.log, " "); got != want {
		s.t.Fatalf("the agents have run %q, want %q", got, want)
	}
}

// WantEffects checks which effects stand at the agents, by their sorted names. One that does not stand exactly once
// shows with its count, as "a*2".
func (s *Shard) WantEffects(want string) {
	s.t.Helper()
	var got []string
	for _, run := range s.log {
		name := run[1:]
		count := s.outside[name]
		for _, store := range s.stores {
			count += store.Get(name)
		}
		if count == 1 {
			got = append(got, name)
		} else if count != 0 {
			got = append(got, fmt.Sprintf("%s*%d", name, count))
		}
	}
	slices.Sort(got)
	if got := strings.Join(slices.Compact(got), " "); got != want {
		s.t.Fatalf("the effects are %q, want %q", got, want)
	}
}
