package format

import (
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// PublishOp is the only operation of [protocol.Publisher], a pseudo-agent that the shard's driver implements. The
// operation publishes a transaction's messages. It has nothing to prepare: the messages are stored in the
// decision's entry, and the decision is repeated to the publisher until it acknowledges.
const PublishOp = "publish"

// EncodeMessages returns the arguments of PublishOp.
func EncodeMessages(messages []protocol.Message) json.RawMessage {
	// Validate has checked their raw JSON, so this cannot fail.
	args, _ := codec.Encode(&messages)
	return args
}

// Messages returns the messages to publish for a record that is addressed to protocol.Publisher. A rollback has
// none.
func Messages(r *protocol.Record) ([]protocol.Message, error) {
	var messages []protocol.Message
	if r.Kind == protocol.KindRollback || len(r.Calls) == 0 {
		return nil, nil
	}
	err := codec.Decode(r.Calls[0].Args, &messages)
	return messages, err
}
