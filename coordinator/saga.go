package coordinator

import (
	"context"
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Saga runs the steps as a saga, with the default options, and waits for its end. It is short for
// [Client.Submit]. The error is nil only if the saga completed. [Client.Start] does not wait.
func (c *Client) Saga(ctx context.Context, id string, steps ...protocol.Step) (protocol.Result, error) {
	return c.Submit(ctx, protocol.Transaction{ID: id, Steps: steps})
}

// Cancel starts the compensation of a saga, and returns the saga's state without waiting for the compensation.
// After the pivot has completed, it returns [protocol.ErrWrongState]. If the pivot is running, the pivot's result
// decides whether the saga is compensated.
func (c *Client) Cancel(ctx context.Context, id string) (protocol.Result, error) {
	return c.requestByID(ctx, &protocol.Request{Verb: protocol.VerbCancel, ID: id})
}

// Complete answers a step that took a token from agent.AnswerLater, and returns the saga's state once the answer
// is durable. Unless result is nil, it replaces what the step's operation returned.
//
// The first answer stands, and a repeat is harmless. If the step no longer waits, because its timeout has passed,
// the error is [protocol.ErrWrongState].
func (c *Client) Complete(ctx context.Context, token string, result json.RawMessage) (protocol.Result, error) {
	return c.answer(ctx, &protocol.Request{Token: token, Outcome: protocol.Committed, Value: result})
}

// Refuse is like [Client.Complete], but answers no. The step is compensated, along with the steps before it.
func (c *Client) Refuse(ctx context.Context, token, why string) (protocol.Result, error) {
	return c.answer(ctx, &protocol.Request{Token: token, Outcome: protocol.RolledBack, Message: why})
}

func (c *Client) answer(ctx context.Context, request *protocol.Request) (protocol.Result, error) {
	token, err := protocol.ParseToken(request.Token)
	if err != nil {
		return protocol.Result{}, err
	}
	shards, err := c.caller.Shards(ctx)
	if err != nil {
		return protocol.Result{}, err
	}
	request.Verb = protocol.VerbAnswer
	response, err := c.caller.Call(ctx, token.Shard%shards, request)
	return resultOf("", response, err)
}

// Signal sends the named signal to a saga, and returns the saga's state once the signal is durable. The value may
// be nil.
//
// A signal may arrive before the saga waits for it, and a repeat is harmless. Signal returns
// [protocol.ErrWrongState], and changes nothing, if the signal has already arrived with another value, or if the
// saga has finished or no longer waits for it.
func (c *Client) Signal(ctx context.Context, id, name string, value json.RawMessage) (protocol.Result, error) {
	if err := protocol.CheckValue("the value of a signal", value); err != nil {
		return protocol.Result{ID: id}, protocol.Errorf(protocol.CodeInvalid, id, "%s", err)
	}
	return c.requestByQueuedID(ctx, protocol.Request{Verb: protocol.VerbSignal, ID: id, Signal: name, Value: value})
}
