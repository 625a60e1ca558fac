package format

import (
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// PublishOp is the operation of [protocol.Publisher], one more agent, which the driver plays. Its work
// is a transaction's messages. It has nothing to prepare: the messages are in the entry of the decision,
// which is repeated to it until it acknowledges.
const PublishOp = "publish"

// EncodeMessages gives the arguments of PublishOp.
func EncodeMessages(messages []protocol.Message) json.RawMessage {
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
