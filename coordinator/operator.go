package coordinator

import (
	"context"
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Operator has the methods with which a person overrides the protocol. Each action is journalled with the
// operator's name, and a method that acts on a transaction returns its state afterwards. If the state does not
// allow the action, the method returns [protocol.ErrWrongState] and changes nothing.
type Operator struct {
	client *Client
	name   string
}

// Operator returns an [Operator] that acts in the name of the given person or program.
func (c *Client) Operator(name string) Operator { return Operator{client: c, name: name} }

// Force decides a transaction that is in doubt at the coordinator because it waits for its last agent or an
// outside manager. The outcome must be protocol.Committed or protocol.RolledBack. If the real decision turns out
// to differ, the transaction is damaged.
func (o Operator) Force(ctx context.Context, id string, outcome protocol.Outcome) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbForce, ID: id, Outcome: outcome, By: o.name})
}

// CancelResync stops the coordinator from repeating a decision, and releases the callers who wait for its
// delivery. The decision is kept, so that an agent that comes back can ask for it.
func (o Operator) CancelResync(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbCancelResync, ID: id, By: o.name})
}

// Forget removes a transaction that is damaged, or whose resync was cancelled, from the lists of unfinished work.
// The coordinator still answers questions about its decision.
func (o Operator) Forget(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbForget, ID: id, By: o.name})
}

// Cancel is [Client.Cancel] with the operator's name.
func (o Operator) Cancel(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbCancel, ID: id, By: o.name})
}

// Retry retries a saga's failing steps and compensations at once, without waiting for their delays.
func (o Operator) Retry(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbRetry, ID: id, By: o.name})
}

// MarkCompensated records that the stuck compensation of a step was done by hand. The compensation is no longer
// retried, and the saga goes on to compensate the earlier steps. If the agent turns out to have run the
// compensation too, the saga is damaged.
func (o Operator) MarkCompensated(ctx context.Context, id, step string) (protocol.Result, error) {
	return o.MarkDone(ctx, id, step)
}

// MarkDone records that a step has taken effect. It applies to a step that keeps failing, waits for an answer or
// has no agent, and it ends a sleep. For a stuck compensation it is the same as [Operator.MarkCompensated].
//
// Before the pivot, MarkDone is refused if the step's agent would have to compensate what was done by hand. If the
// agent turns out to have run the step too, the saga is damaged.
func (o Operator) MarkDone(ctx context.Context, id, step string) (protocol.Result, error) {
	return o.MarkDoneWith(ctx, id, step, nil)
}

// MarkDoneWith is like [Operator.MarkDone], and also sets the step's result, for a function or later steps that
// need it.
func (o Operator) MarkDoneWith(ctx context.Context, id, step string, result json.RawMessage) (protocol.Result, error) {
	if err := protocol.CheckValue("the result of a step", result); err != nil {
		return protocol.Result{ID: id}, protocol.Errorf(protocol.CodeInvalid, id, "%s", err)
	}
	return o.mark(ctx, protocol.VerbRetry, id, step, result)
}

// MarkRefused records that a step has not taken effect. It applies to the same steps as [Operator.MarkDone]. Up to
// the pivot, the saga is then compensated. After the pivot, the step is given up, and the saga ends as damaged. If
// the agent turns out to have run the step, the saga is damaged too.
//
// A step that a restore has left in doubt is different: it is run, if the saga still needs it.
func (o Operator) MarkRefused(ctx context.Context, id, step string) (protocol.Result, error) {
	return o.mark(ctx, protocol.VerbNotDone, id, step, nil)
}

func (o Operator) mark(ctx context.Context, verb protocol.Verb, id, step string, result json.RawMessage) (protocol.Result, error) {
	if step == "" {
		return protocol.Result{ID: id}, protocol.Errorf(protocol.CodeInvalid, id, "name the step that is to be marked")
	}
	return o.client.requestByID(ctx, &protocol.Request{Verb: verb, ID: id, Step: step, Value: result, By: o.name})
}

// Terminate ends a saga where it stands, as damaged. Nothing more is run or compensated, so the effects of
// completed steps remain.
func (o Operator) Terminate(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbTerminate, ID: id, By: o.name})
}

// Retire makes the coordinators refuse new work for an agent, and removes the agent from lists and alerts. If the
// agent is offline, Retire also removes the transactions that wait only for it to apply their decision. Its sagas
// wait until an operator marks their steps or terminates them. An agent that is started again is no longer
// retired.
func (o Operator) Retire(ctx context.Context, agent string) error {
	_, err := o.client.everyShard(ctx, protocol.Request{Verb: protocol.VerbRetire, Agent: agent, By: o.name})
	return err
}

// ForgetJob makes a job that has ended start from the beginning when it next runs.
func (o Operator) ForgetJob(ctx context.Context, name string) error {
	request := &protocol.Request{Verb: protocol.VerbForgetJob, Job: &protocol.JobRun{Name: name}, By: o.name}
	_, err := o.client.caller.CallFor(ctx, name, request)
	return err
}

// AcceptJournal ends the alarm about a journal that has lost entries. From then on, a branch that
// the journal has no record of is rolled back, so settle the branches in doubt first.
func (o Operator) AcceptJournal(ctx context.Context) error {
	_, err := o.client.everyShard(ctx, protocol.Request{Verb: protocol.VerbAcceptJournal, By: o.name})
	return err
}
