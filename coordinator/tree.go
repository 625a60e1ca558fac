package coordinator

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// Join lets an operation call further agents as part of the transaction that it runs in. Pass
// the operation's context. The operations of one branch get the same conversation.
//
// The agent then votes on behalf of the agents that it called, and the decision travels down to them. The
// operation does not end the conversation: it votes no by returning an error.
func (c *Client) Join(ctx context.Context) (*Conversation, error) {
	in := scope.From(ctx)
	switch {
	case in == nil || !in.Joinable:
		return nil, protocol.Errorf(protocol.CodeWrongState, "", "Join needs the context of an operation in a two-phase transaction")
	case in.Namespace != string(c.namespace):
		return nil, protocol.Errorf(protocol.CodeInvalid, in.ID,
			"the agent is in namespace %q, and the client in %q", in.Namespace, c.namespace)
	}
	if joined, ok := in.Subordinate.(subtree); ok {
		return joined.Conversation, nil
	}
	v := &Conversation{client: c, shard: in.Key.Shard, id: in.ID, role: subordinate}
	// The branch outlives this operation's context, and ends the conversation itself.
	err := v.open(ctx, context.WithoutCancel(ctx), &protocol.Request{
		Transaction: &protocol.Transaction{ID: in.ID}, Trace: tracing.Inject(ctx), Traced: true,
		Superior: &protocol.Superior{Attempt: in.Key.Attempt, Agent: in.Agent},
	})
	if err != nil {
		return nil, err
	}
	in.Subordinate = subtree{v}
	return v, nil
}

// subtree is a joined conversation, as its agent sees it.
type subtree struct{ *Conversation }

func (s subtree) Prepare(ctx context.Context) (protocol.Result, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return s.result, s.result.Err()
	}
	request := s.request(protocol.VerbPrepare)
	request.Transaction = &s.rest
	response, err := s.client.caller.Call(ctx, s.shard, request)
	result, err := resultOf(s.id, response, err)
	if err != nil {
		return result, err
	}
	s.end(result)
	if result.State == protocol.StatePrepared {
		return result, nil
	}
	return result, result.Err()
}

func (s subtree) Discard(ctx context.Context) {
	s.abandon(ctx, errors.New("the branch that called it was discarded"))
}
