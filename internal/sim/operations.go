package sim

import (
	"context"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/scope"
	"github.com/syncpoint-go/syncpoint/internal/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// effect is one operation of a story. Its arguments are its number, and it leaves counters at its
// agent: how often it was done, which runs those were, and how often it was confirmed or undone.
//
// An operation is not a function of its arguments: one run may refuse, or change nothing, where
// another commits. Each run returns its own number, or zero if it changed nothing.
type effect struct {
	name  string
	agent *agent
	op    string
	// fickle effects sometimes only read. Hot ones all want the same lock.
	fickle, hot bool
	// below are the effects that this one calls, and dependents the steps that come after it.
	below, dependents []*effect
	later             bool
	keep              bool
	// undoes is set on the branch of a two-phase step's compensation.
	undoes *effect
}

func (w *world) newEffect(a *agent, op string) *effect {
	e := &effect{name: strconv.Itoa(len(w.effects)), agent: a, op: op, hot: w.chance(w.contention)}
	w.effects = append(w.effects, e)
	return e
}

func (w *world) undoing(done *effect) *effect {
	e := w.newEffect(done.agent, "write")
	e.undoes = done
	return e
}

func (e *effect) call() protocol.Branch {
	return protocol.Branch{Agent: e.agent.name, Op: e.op, Args: json.RawMessage(e.name)}
}

func (e *effect) count(what string) int64 { return e.agent.store.Get(e.name + what) }

const (
	done      = "/done"
	runs      = "/runs"
	confirmed = "/confirmed"
	undone    = "/undone"
)

// net is how often the effect stands.
func (e *effect) net() int64 { return e.count(done) - e.count(undone) }

func (w *world) effectOf(args json.RawMessage) *effect {
	number, _ := strconv.Atoi(string(args))
	return w.effects[number]
}

var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// add waits for a lock in simulated time: with a context that has ended, the store itself does not wait.
func (w *world) add(tx *memory.Tx, counter string, change int64) error {
	for tries := 0; ; tries++ {
		_, err := tx.Add(ended, counter, change)
		if !errors.Is(err, resource.ErrConflict) || tries == 3 || !w.current.sleep(w.upTo(linkTimeout/10)) {
			return err
		}
	}
}

func (a *agent) operation(name string) (work.Operation[*memory.Tx], bool) {
	operation := work.Operation[*memory.Tx]{Run: a.run, Compensate: a.followUp(undone)}
	if name == "try" {
		operation.Confirm, operation.Cancel = a.followUp(confirmed), a.followUp(undone)
	}
	return operation, true
}

func (a *agent) run(ctx context.Context, tx *memory.Tx, args json.RawMessage) (json.RawMessage, error) {
	e, in := a.effectOf(args), scope.From(ctx)
	switch {
	case !a.roundTrip() || ctx.Err() != nil || a.strikes(a.trouble):
		return nil, errBroken
	case a.strikes(a.refusal):
		return nil, &work.Refusal{Code: protocol.ReasonRefused, Message: "no"}
	case e.undoes != nil:
		return json.RawMessage("0"), a.followUp(undone)(ctx, tx, json.RawMessage(e.undoes.name), nil)
	case e.fickle && a.chance(0.5):
		return json.RawMessage("0"), nil
	}
	run := int64(a.next())
	err := a.add(tx, e.name+done, 1)
	if err == nil {
		err = a.add(tx, e.name+runs, run)
	}
	if err == nil && e.hot {
		err = a.add(tx, "hot", 1)
	}
	for i := 0; i < len(e.below) && err == nil; i++ {
		err = a.callBelow(in, e.below[i])
	}
	if in.Later = e.later; e.later {
		a.answerLater(in.Token)
	}
	return json.RawMessage(strconv.FormatInt(run, 10)), err
}

func (a *agent) followUp(counter string) work.FollowUp[*memory.Tx] {
	return func(_ context.Context, tx *memory.Tx, args, _ json.RawMessage) error {
		e := a.effectOf(args)
		if !a.roundTrip() || a.strikes(a.trouble) {
			return errBroken
		}
		for _, dependent := range e.dependents {
			if !dependent.keep && dependent.net() != 0 && !a.forcing {
				a.fail("effect %s is compensated before effect %s, which depends on it", e.name, dependent.name)
			}
		}
		return a.add(tx, e.name+counter, 1)
	}
}

func (w *world) answerLater(token string) {
	outcome := protocol.Committed
	if w.strikes(w.refusal) {
		outcome = protocol.RolledBack
	}
	w.spawn(func(p *process) {
		p.sleep(w.upTo(pick(w, linkTimeout/100, linkTimeout)))
		p.call(&protocol.Request{Verb: protocol.VerbAnswer, Token: token, Outcome: outcome})
	})
}

// callBelow is coordinator.Client.Join and a call.
func (a *agent) callBelow(in *scope.Branch, e *effect) error {
	if in.Subordinate == nil {
		v := &conversation{world: a.world, id: in.ID}
		if err := v.begin(&protocol.Request{Superior: &protocol.Superior{Attempt: in.Key.Attempt, Agent: in.Agent}}, protocol.Options{}); err != nil {
			return err
		}
		in.Subordinate = v
	}
	v, _ := in.Subordinate.(*conversation)
	_, err := v.call(e)
	return err
}

// conversation is coordinator.Conversation, without its signs of life: those that stall are lost.
type conversation struct {
	world       *world
	id, attempt string
	sequence    int
	ended       bool
}

func (v *conversation) send(request *protocol.Request) (protocol.Response, error) {
	request.ID, request.Attempt = v.id, v.attempt
	response := v.world.current.call(request)
	if response.Error != nil {
		return response, response.Error
	}
	return response, nil
}

func (v *conversation) begin(request *protocol.Request, options protocol.Options) error {
	request.Verb, request.Transaction = protocol.VerbBegin, &protocol.Transaction{ID: v.id, Options: options}
	response, err := v.send(request)
	if err != nil {
		return err
	}
	if v.attempt = response.Result.Attempt; response.Result.Outcome != protocol.Pending {
		return response.Result.Err()
	}
	return nil
}

func (v *conversation) call(e *effect) (json.RawMessage, error) {
	v.sequence++
	call := e.call()
	response, err := v.send(&protocol.Request{Verb: protocol.VerbCall, Call: &call, Sequence: v.sequence})
	if err == nil && response.Result.State != protocol.StateActive {
		err = &protocol.Error{Code: protocol.CodeRolledBack, Reason: response.Result.Reason}
	}
	return response.Value, err
}

func (v *conversation) Prepare(context.Context) (protocol.Result, error) {
	response, err := v.send(&protocol.Request{Verb: protocol.VerbPrepare})
	if err != nil {
		return protocol.Result{}, err
	}
	if v.ended = true; response.Result.State == protocol.StatePrepared {
		v.world.marks["a subordinate that is prepared"]++
		return *response.Result, nil
	}
	return *response.Result, response.Result.Err()
}

func (v *conversation) Discard(context.Context) {
	if !v.ended {
		_, _ = v.send(&protocol.Request{Verb: protocol.VerbRollback, Detach: true})
	}
}
