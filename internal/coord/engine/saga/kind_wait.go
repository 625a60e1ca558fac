package saga

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// sleep is a step that waits for a time.
type sleep struct{ noEffect }

func (sleep) traits() traits { return traits{waits: true, noResult: true} }

func (sleep) describe(*protocol.Step) string { return "a sleep" }

func (sleep) show(st *step, result *protocol.StepResult) {
	result.Sleep = st.plan().Sleep
	if st.State == protocol.StateSleeping {
		result.Until = st.Started.Add(time.Duration(result.Sleep))
	}
}

func (sleep) start(st *step) {
	st.note(protocol.EventStep, kernel.ForTime)
	st.start(protocol.StateSleeping)
}

func (sleep) poll(st *step) {
	if st.State == protocol.StateSleeping && st.saga.reachedOrWake(st.Started.Add(time.Duration(st.plan().Sleep))) {
		st.complete(nil)
	}
}

// signal is a step that waits for a signal, whose value becomes the step's result. The saga takes signals in signals.go.
type signal struct{ noEffect }

func (signal) traits() traits { return traits{waits: true} }

func (signal) describe(*protocol.Step) string { return "a signal" }

func (signal) show(st *step, result *protocol.StepResult) {
	result.Signal = st.plan().Signal
	if timeout := st.plan().Timeout; st.State == protocol.StateAwaitingSignal && timeout > 0 {
		result.Until = st.Started.Add(time.Duration(timeout))
	}
}

func (signal) start(st *step) {
	st.note(protocol.EventStep, kernel.ForSignal)
	st.start(protocol.StateAwaitingSignal)
}

// poll gives a function the timeout as a refusal, so that the function can go on without the signal. In a listed saga,
// the timeout is a deadline like any step's.
func (signal) poll(st *step) {
	if st.State != protocol.StateAwaitingSignal {
		return
	}
	s := st.saga
	if taken, ok := s.signals[st.plan().Signal]; ok {
		st.complete(taken.Value)
	} else if s.function != nil && !s.Unchecked && st.overdueOrWake() {
		st.note(protocol.EventAck, string(protocol.StateRefused))
		st.storeRefusal(st.timedOut())
		st.moveTo(protocol.StateRefused)
	}
}
