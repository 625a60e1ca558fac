package saga

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// messages is the last step of a saga that publishes. It is an outside call to [protocol.Publisher], an agent that the
// driver plays. Once the step has started, the saga is irreversible. A restore does not make the step doubtful, and
// its arguments have no references.
type messages struct{ outsideCall }

func planMessages(list []protocol.Message) protocol.Step {
	return protocol.Step{Name: protocol.Publisher, Agent: protocol.Publisher, Op: format.PublishOp, Args: format.EncodeMessages(list)}
}

func (messages) traits() traits { return traits{atAgent: true, noMarker: true, noResult: true} }

// check asks for no compensation, as a saga that has started to publish is never compensated.
func (messages) check(*Machine, *protocol.Step) (bool, error) { return true, nil }

func (messages) witnesses(*step) []string { return nil }
