package sim

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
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
	// reads and refuses say that every run does.
	reads, refuses bool
	// below are the effects that this one calls, and dependents the steps that come after it.
	below, dependents []*effect
	later             bool
	keep              bool
	// bonus effects have an argument that old replicas lack. The compensation of a stubborn one fails
	// while the storm lasts, and byHand counts how often an operator has done it.
	bonus, stubborn bool
	byHand          int64
	// skipped says that its condition is false, and optional that its function may go on without it.
	skipped, optional bool
	// marked says that an operator may have spoken for its agent.
	marked bool
	// undoes is set on the branch of a two-phase step's compensation.
	undoes *effect
}

func (w *world) newEffect(a *agent, op string) *effect {
	e := &effect{name: strconv.Itoa(len(w.effects)), agent: a, op: op, hot: w.chance(w.contention), bonus: w.upgrading && w.chance(0.5)}
	w.effects = append(w.effects, e)
	return e
}

func (w *world) undoing(done *effect) *effect {
	e := w.newEffect(done.agent, "write")
	e.undoes, e.bonus = done, done.bonus
	return e
}

func (e *effect) call() protocol.Branch {
	args := argumentsStart + e.name + "}"
	if e.bonus {
		args = argumentsStart + e.name + `,"bonus":1}`
	}
	return protocol.Branch{Agent: e.agent.name, Op: e.op, Args: json.RawMessage(args)}
}

const argumentsStart = `{"effect":`

var newArguments = []string{"bonus"}

func (e *effect) count(what string) int64 { return e.agent.store.Get(e.name + what) }

const (
	done      = "/done"
	runs      = "/runs"
	confirmed = "/confirmed"
	undone    = "/undone"
)

// net is how often the effect stands.
func (e *effect) net() int64 { return e.count(done) - e.count(undone) - e.byHand }

func (w *world) effectOf(args json.RawMessage) *effect {
	digits := args[len(argumentsStart):]
	number, _ := strconv.Atoi(string(digits[:bytes.IndexAny(digits, ",}")]))
	return w.effects[number]
}

var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// add waits for a lock in simulated time: with a context that has ended, the store itself does not wait.
func (a *agent) add(tx *memory.Tx, counter string, by int64) error {
	for tries := 0; ; tries++ {
		_, err := tx.Add(ended, counter, by)
		if err == nil {
			a.changes[tx] = append(a.changes[tx], change{counter, by})
		}
		if !errors.Is(err, resource.ErrConflict) || tries == 3 || !a.current.sleep(a.upTo(linkTimeout/10)) {
			return err
		}
	}
}

func (r *replica) operation(name string) (work.Operation[*memory.Tx], bool) {
	operation := work.Operation[*memory.Tx]{Run: r.run, Compensate: r.followUp(undone), Batch: r.batching}
	if name == "function" {
		return work.Operation[*memory.Tx]{Function: r.runFunction}, true
	}
	if name == "try" {
		operation.Confirm, operation.Cancel = r.followUp(confirmed), r.followUp(undone)
	}
	if r.old {
		operation.Ignores = func(string) bool {
			r.marks["a call that an old replica declines"]++
			return true
		}
	}
	return operation, true
}

// decode fails the run if the replica would drop an argument.
func (r *replica) decode(args json.RawMessage) *effect {
	e := r.effectOf(args)
	if e.bonus && r.old {
		r.fail("the old replica %s has dropped an argument of effect %s", r.id, e.name)
	}
	return e
}

func (r *replica) run(ctx context.Context, tx *memory.Tx, args json.RawMessage) (json.RawMessage, error) {
	a, e, in := r.agent, r.decode(args), scope.From(ctx)
	switch {
	case !a.roundTrip() || ctx.Err() != nil || a.strikes(a.trouble):
		return nil, errBroken
	case e.refuses || a.strikes(a.refusal):
		return nil, &work.Refusal{Code: protocol.ReasonRefused, Message: "no"}
	case e.undoes != nil:
		return json.RawMessage("0"), r.followUp(undone)(ctx, tx, e.undoes.call().Args, nil)
	case e.reads || (e.fickle && a.chance(0.5)):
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

func (r *replica) followUp(counter string) work.FollowUp[*memory.Tx] {
	return func(_ context.Context, tx *memory.Tx, args, _ json.RawMessage) error {
		a, e := r.agent, r.decode(args)
		if !a.roundTrip() || a.strikes(a.trouble) || (e.stubborn && a.strikes(0.95)) {
			return errBroken
		}
		for _, dependent := range e.dependents {
			if !dependent.keep && dependent.net() > 0 && !a.forcing && !dependent.marked {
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
		if w.lasting {
			p.sleep(longWait)
			w.auditSweeps()
		}
		p.sleep(w.upTo(pick(w, linkTimeout/100, linkTimeout)))
		answer := protocol.Request{Verb: protocol.VerbAnswer, Token: token, Outcome: outcome}
		w.lateAnswers = append(w.lateAnswers, answer)
		p.call(&answer)
	})
}

// callBelow is coordinator.Client.Join and a call.
func (a *agent) callBelow(in *scope.Branch, e *effect) error {
	if in.Subordinate == nil {
		v := &conversation{world: a.world, id: in.ID}
		superior := &protocol.Superior{Attempt: in.Key.Attempt, Agent: in.Agent}
		if err := v.begin(&protocol.Request{Superior: superior}, protocol.Options{}); err != nil {
			return err
		}
		in.Subordinate, a.roots[v.attempt] = v, cmp.Or(a.roots[in.Key.Attempt], in.Key.Attempt)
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
	agents      []string
	ended       bool
}

func (v *conversation) send(request *protocol.Request) (protocol.Response, error) {
	request.ID, request.Attempt, request.Peers = v.id, v.attempt, v.agents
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
	v.agents = append(v.agents, e.agent.name)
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
