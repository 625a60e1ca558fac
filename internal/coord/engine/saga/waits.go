package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// isWaiting reports whether the step is a sleep or a signal that has started, and not ended.
func (st *step) isWaiting() bool {
	return st.State == protocol.StateSleeping || st.State == protocol.StateAwaitingSignal
}

func (st *step) startWait() {
	state, what := protocol.StateSleeping, kernel.ForTime
	if st.plan().Signal != "" {
		state, what = protocol.StateAwaitingSignal, kernel.ForSignal
	}
	st.saga.note(st, protocol.EventStep, what)
	st.set(state)
}

func (s *Saga) endWaits() {
	for _, st := range s.active {
		st.endWait()
	}
}

// endWait ends the step if its time or its signal has come. A function may go on without the signal.
func (st *step) endWait() {
	s, planned := st.saga, st.plan()
	switch signal, signalled := s.signals[planned.Signal]; {
	case !st.isWaiting():
	case st.State == protocol.StateSleeping:
		if s.waitedUntil(st.Started.Add(time.Duration(planned.Sleep))) {
			st.completed(nil)
		}
	case signalled:
		st.completed(signal.Value)
	case s.hasFunction() && !s.Unchecked && st.isOverdue():
		s.note(st, protocol.EventAck, string(protocol.StateRefused))
		st.keepRefusal(st.timedOut())
		st.settle(protocol.StateRefused)
	}
}

// meetsCondition reports whether the step is to start. If not, it has skipped it, or found its condition at fault.
func (st *step) meetsCondition() bool {
	s := st.saga
	if st.plan().When == nil {
		return true
	}
	condition, err := st.resolve(st.plan().When)
	holds := false
	if err == nil {
		holds, err = payload.Holds(condition)
	}
	switch {
	case err != nil && s.isCommitted():
		// Results never change, so only an operator can say what is to become of it.
		if !st.Stuck {
			st.Error = kernel.Clip(err.Error())
			st.markStuck()
		}
	case err != nil:
		st.sent = 0
		st.refused(st.reason(protocol.ReasonBadArguments, kernel.Clip(err.Error())))
	case !holds:
		// After a restore, a signal may have come again with another value. The step then says whether it has run.
		st.Omitted = true
		if st.Doubtful && !st.plan().Waits() && slices.ContainsFunc(s.steps, func(other *step) bool { return other.Doubtful && other.plan().Signal != "" }) {
			return true
		}
		st.Doubtful = false
		s.note(st, protocol.EventAck, string(protocol.StateSkipped))
		st.settle(protocol.StateSkipped)
	}
	return holds
}

// TakeSignal keeps a signal for the step that waits for it, now or later.
func (m *Machine) TakeSignal(c kernel.Caller) error {
	signal := format.Signal{Name: c.Signal, Value: c.Value, Ref: kernel.Clip(c.Ref)}
	if len(signal.Value) == 0 {
		signal.Value = json.RawMessage("null")
	}
	if c.Signal == "" || len(c.Signal) > protocol.MaxNameBytes {
		return fmt.Errorf("the name of a signal has 1 to %d bytes, not %d", protocol.MaxNameBytes, len(c.Signal))
	}
	if err := protocol.CheckValue("the value of a signal", signal.Value); err != nil {
		return err
	}
	s := m.ids[c.ID]
	if s == nil {
		return m.signalFinished(c, signal)
	}
	if first, repeated := s.signals[signal.Name]; !repeated {
		if err := s.checkSignal(signal); err != nil {
			return err
		}
		s.addSignal(signal)
		s.newSignals, s.dirty = append(s.newSignals, signal), true
		s.note(nil, protocol.EventSignal, signal.Name)
	} else if !payload.Equal(first.Value, signal.Value) {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the signal %q has already come with another value, and the first stands", signal.Name)
	}
	s.advance()
	s.showTo(c)
	return nil
}

// signalFinished lets only the very request pass that the saga took before it finished.
func (m *Machine) signalFinished(c kernel.Caller, signal format.Signal) error {
	pointer, found := m.k.Archive.ByID(c.ID)
	switch {
	case m.transactions.ByID(c.ID) != nil:
		return protocol.Errorf(protocol.CodeWrongState, c.ID, "it is a two-phase transaction, and only a saga takes signals")
	case !found:
		return m.k.NotFound(c.ID)
	}
	m.k.Recall(c, pointer, "", func(finished *format.Finished) *protocol.Error {
		if signal.Ref != "" && slices.Contains(finished.Signals, signal.Ref) {
			return nil
		}
		return protocol.Errorf(protocol.CodeWrongState, c.ID, "it has finished as %s, so the signal %q has changed nothing", finished.Result.Outcome, signal.Name)
	})
	return nil
}

func (s *Saga) checkSignal(signal format.Signal) error {
	i := slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Signal == signal.Name })
	switch {
	case i < 0 && !s.hasFunction():
		return fmt.Errorf("no step of the saga waits for a signal %q", signal.Name)
	case s.State != protocol.StateRunning || (s.hasFunction() && s.steps[0].State == protocol.StateCompleted):
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the saga has no more steps to start, so the signal %q has changed nothing", signal.Name)
	case i >= 0 && s.steps[i].State != protocol.StateWaiting && !s.steps[i].isWaiting():
		return tooLate(s.ID, s.Plan[i].Name, s.steps[i].State)
	case len(s.signals) >= protocol.MaxSignals:
		return fmt.Errorf("a saga takes at most %d signals", protocol.MaxSignals)
	case s.resultBytes+len(signal.Value)+sizeOfSignal(signal) > protocol.MaxPayloadBytes:
		return fmt.Errorf("with this signal the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
	case !s.k.TakeRoom(int64(4*sizeOfSignal(signal)), false):
		return protocol.Errorf(protocol.CodeBusy, s.ID, "busy: the store has no room for the signal now; try again later")
	}
	return nil
}

func sizeOfSignal(signal format.Signal) int {
	return len(signal.Name) + len(signal.Value) + len(signal.Ref)
}

func (s *Saga) addSignal(signal format.Signal) {
	if s.signals == nil {
		s.signals = map[string]format.Signal{}
	}
	s.signals[signal.Name], s.resultBytes = signal, s.resultBytes+sizeOfSignal(signal)
}

func (s *Saga) sortedSignals() []format.Signal {
	return slices.SortedFunc(maps.Values(s.signals), func(a, b format.Signal) int { return cmp.Compare(a.Name, b.Name) })
}
