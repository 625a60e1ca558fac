package saga

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// applyCondition evaluates the step's condition, and reports whether the step is to start. If not, the step has been
// skipped, or, where the condition cannot be evaluated, refused or marked as stuck.
func (st *step) applyCondition() bool {
	if st.plan().When == nil {
		return true
	}
	condition, err := st.resolve(st.plan().When)
	holds := false
	if err == nil {
		holds, err = payload.Holds(condition)
	}
	switch {
	case err != nil && st.saga.isIrreversible():
		// Results never change, so only an operator can say what is to become of the step.
		if !st.Stuck {
			st.Error = kernel.Clip(err.Error())
			st.markStuck()
		}
	case err != nil:
		st.sent = 0
		st.refused(st.reason(protocol.ReasonBadArguments, kernel.Clip(err.Error())))
	case !holds:
		st.Omitted = true
		if st.conditionMayHaveHeld() {
			// An omitted step that starts only asks its agent whether it has run.
			return true
		}
		st.Doubtful = false
		st.note(protocol.EventAck, string(protocol.StateSkipped))
		st.moveTo(protocol.StateSkipped)
	}
	return holds
}

// conditionMayHaveHeld reports whether the step may have run before a restore, when a signal had another value.
func (st *step) conditionMayHaveHeld() bool {
	isDoubtfulSignal := func(other *step) bool { return other.Doubtful && other.kind == signal{} }
	return st.Doubtful && !st.kind.traits().waits && slices.ContainsFunc(st.saga.steps, isDoubtfulSignal)
}
