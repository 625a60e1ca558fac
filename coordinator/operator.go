package coordinator

import (
	"context"
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Operator has the verbs with which a person overrides the protocol. Each is journalled with the
// operator's name, and gives the transaction's state after it. One that the state does not allow
// gives [protocol.ErrWrongState] and changes nothing.
type Operator struct {
	client *Client
	name   string
}

// Operator gives the verbs, for the person or program named.
func (c *Client) Operator(name string) Operator { return Operator{client: c, name: name} }

// Force decides a transaction that is in doubt at the coordinator, as it waits for its last agent
// or an outside manager. The outcome is protocol.Committed or protocol.RolledBack. If the real
// decision turns out to differ, the transaction is damaged.
func (o Operator) Force(ctx context.Context, id string, outcome protocol.Outcome) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbForce, ID: id, Outcome: outcome, By: o.name})
}

// CancelResync stops repeating a decision, and releases whoever waits for it to arrive. The
// decision is kept, for the agent that comes back and asks.
func (o Operator) CancelResync(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbCancelResync, ID: id, By: o.name})
}

// Forget takes a transaction that is damaged, or whose resync was cancelled, off the lists of
// unfinished work. Its decision stays answerable.
func (o Operator) Forget(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbForget, ID: id, By: o.name})
}

// Cancel is [Client.Cancel] with the operator's name.
func (o Operator) Cancel(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbCancel, ID: id, By: o.name})
}

// Retry tries a saga's failing steps and compensations now, and not after their delays.
func (o Operator) Retry(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbRetry, ID: id, By: o.name})
}

// MarkCompensated says that the stuck compensation of a step was done by hand. It is tried no
// more, and the saga goes on with the steps before it. If the agent turns out to have run it too,
// the saga is damaged.
func (o Operator) MarkCompensated(ctx context.Context, id, step string) (protocol.Result, error) {
	return o.MarkDone(ctx, id, step)
}

// MarkDone is [Operator.MarkCompensated], and also says that a step has taken effect: one that fails, waits for
// an answer or has no agent. It also ends a sleep. Before the pivot it is refused where the
// step's agent would have to compensate what was done by hand. If the agent turns out to have run the
// step too, the saga is damaged.
func (o Operator) MarkDone(ctx context.Context, id, step string) (protocol.Result, error) {
	return o.MarkDoneWith(ctx, id, step, nil)
}

// MarkDoneWith is [Operator.MarkDone], and gives the step a result, for the function or later steps that need one.
func (o Operator) MarkDoneWith(ctx context.Context, id, step string, result json.RawMessage) (protocol.Result, error) {
	if err := protocol.CheckValue("the result of a step", result); err != nil {
		return protocol.Result{ID: id}, protocol.Errorf(protocol.CodeInvalid, id, "%s", err)
	}
	return o.mark(ctx, protocol.VerbRetry, id, step, result)
}

// MarkRefused says that such a step has not taken effect. Up to the pivot, the saga is then compensated. After
// it, the step is given up, and the saga ends as damaged. If the agent turns out to have run the step, the
// saga is damaged too. A step that a restore has left in doubt is instead run if the saga still needs it.
func (o Operator) MarkRefused(ctx context.Context, id, step string) (protocol.Result, error) {
	return o.mark(ctx, protocol.VerbNotDone, id, step, nil)
}

func (o Operator) mark(ctx context.Context, verb protocol.Verb, id, step string, result json.RawMessage) (protocol.Result, error) {
	if step == "" {
		return protocol.Result{ID: id}, protocol.Errorf(protocol.CodeInvalid, id, "name the step that is to be marked")
	}
	return o.client.requestByID(ctx, &protocol.Request{Verb: verb, ID: id, Step: step, Value: result, By: o.name})
}

// Terminate ends a saga where it stands, as damaged. Nothing more is run or compensated, so the steps that
// were done stay.
func (o Operator) Terminate(ctx context.Context, id string) (protocol.Result, error) {
	return o.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbTerminate, ID: id, By: o.name})
}

// Retire has new work for an agent refused, and takes it off the lists and alerts. If it is away, so are the
// transactions that wait only for it to apply their decision. Its sagas wait to be marked or terminated. An
// agent that is started again is no longer retired.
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
