package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// TakeSignal stores a signal for the step that waits for it, now or later.
func (m *Machine) TakeSignal(c kernel.Caller) error {
	sent := format.Signal{Name: c.Signal, Value: c.Value, Ref: kernel.Clip(c.Ref)}
	if len(sent.Value) == 0 {
		sent.Value = json.RawMessage("null")
	}
	if c.Signal == "" || len(c.Signal) > protocol.MaxNameBytes {
		return fmt.Errorf("the name of a signal has 1 to %d bytes, not %d", protocol.MaxNameBytes, len(c.Signal))
	}
	if err := protocol.CheckValue("the value of a signal", sent.Value); err != nil {
		return err
	}
	s := m.byID[c.ID]
	if s == nil {
		return m.signalFinished(c, sent)
	}
	if first, repeated := s.signals[sent.Name]; !repeated {
		if err := s.checkSignal(sent); err != nil {
			return err
		}
		s.addSignal(sent)
		s.newSignals, s.dirty = append(s.newSignals, sent), true
		s.note(protocol.EventSignal, sent.Name)
	} else if !payload.Equal(first.Value, sent.Value) {
		return wrongState(s.ID, "the signal %q has already come with another value, and the first stands", sent.Name)
	}
	s.advance()
	s.respond(c)
	return nil
}

// signalFinished refuses a signal for a finished saga, unless the request is a repeat of one that the saga took.
func (m *Machine) signalFinished(c kernel.Caller, sent format.Signal) error {
	pointer, found := m.k.Archive.ByID(c.ID)
	switch {
	case m.transactions.ByID(c.ID) != nil:
		return wrongState(c.ID, "it is a two-phase transaction, and only a saga takes signals")
	case !found:
		return m.k.NotFound(c.ID)
	}
	m.k.Recall(c, pointer, "", func(finished *format.Finished) *protocol.Error {
		if sent.Ref != "" && slices.Contains(finished.Signals, sent.Ref) {
			return nil
		}
		return wrongState(c.ID, "it has finished as %s, so the signal %q has changed nothing", finished.Result.Outcome, sent.Name)
	})
	return nil
}

func (s *Saga) checkSignal(sent format.Signal) error {
	st := s.stepAt(slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Signal == sent.Name }))
	switch {
	case st == nil && s.function == nil:
		return fmt.Errorf("no step of the saga waits for a signal %q", sent.Name)
	case s.State != protocol.StateRunning || (s.function != nil && s.function.hasReturned()):
		return wrongState(s.ID, "the saga has no more steps to start, so the signal %q has changed nothing", sent.Name)
	case st != nil && st.State != protocol.StateWaiting && st.State != protocol.StateAwaitingSignal:
		return tooLate(s.ID, st.plan().Name, st.State)
	case len(s.signals) >= protocol.MaxSignals:
		return fmt.Errorf("a saga takes at most %d signals", protocol.MaxSignals)
	case !s.hasRoomFor(len(sent.Value) + sizeOfSignal(sent)):
		// The value is held twice: in the signal, and as the result of the step.
		return fmt.Errorf("with this signal the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
	case !s.k.TakeRoom(int64(4*sizeOfSignal(sent)), false):
		return protocol.Errorf(protocol.CodeBusy, s.ID, "busy: the store has no room for the signal now; try again later")
	}
	return nil
}

func sizeOfSignal(sent format.Signal) int { return len(sent.Name) + len(sent.Value) + len(sent.Ref) }

func (s *Saga) addSignal(sent format.Signal) {
	if s.signals == nil {
		s.signals = map[string]format.Signal{}
	}
	s.signals[sent.Name] = sent
	s.resultBytes += sizeOfSignal(sent)
}

func (s *Saga) sortedSignals() []format.Signal {
	return slices.SortedFunc(maps.Values(s.signals), func(a, b format.Signal) int { return cmp.Compare(a.Name, b.Name) })
}
