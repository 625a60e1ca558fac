package engine

import (
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Messages are the work of one more agent, protocol.Publisher, which the driver plays. It has
// nothing to prepare: the messages are in the entry of the decision, which is repeated to it
// until it acknowledges.

const publishOp = "publish"

func encodeMessages(messages []protocol.Message) json.RawMessage {
	// Validate has checked their raw JSON, so this cannot fail.
	args, _ := codec.Encode(&messages)
	return args
}

// Messages gives those of a record for protocol.Publisher.
func Messages(r *protocol.Record) ([]protocol.Message, error) {
	var messages []protocol.Message
	if r.Kind == protocol.KindRollback || len(r.Calls) == 0 {
		return nil, nil
	}
	err := codec.Decode(r.Calls[0].Args, &messages)
	return messages, err
}

func (t *Tx) addMessages(messages []protocol.Message) {
	if len(messages) > 0 {
		t.Branches = append(t.Branches, &Branch{
			Agent: protocol.Publisher, State: protocol.StatePrepared, Stateless: true,
			Calls: []protocol.Invocation{{Op: publishOp, Args: encodeMessages(messages)}},
		})
	}
}

func (b *Branch) publishes() bool { return b.Agent == protocol.Publisher }

func (e *Engine) isOnline(agent string) bool {
	return agent == protocol.Publisher || e.agents[agent].online()
}
