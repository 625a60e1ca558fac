package saga

import (
	"github.com/syncpoint-go/syncpoint/protocol"
)

// value is a result that a function has made itself, such as a random number, and that is journalled under a name. The
// step is completed in the turn that adds it.
type value struct{ noEffect }

func (value) traits() traits { return traits{} }

func (value) describe(*protocol.Step) string { return "a recorded value" }

func (value) show(_ *step, result *protocol.StepResult) { result.Recorded = true }

func (value) start(st *step) {
	st.State = protocol.StateCompleted
	st.markChanged()
}
