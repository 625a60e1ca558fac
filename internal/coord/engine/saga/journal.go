package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// entry makes the journal entry of the whole saga, or of what has changed.
func (s *Saga) entry(whole bool) *format.Entry {
	kind, entry := format.EntrySaga, &format.SagaEntry{Attempt: s.attempt, SagaCourse: s.SagaCourse, Events: s.unwritten, Signals: s.newSignals}
	slices.SortFunc(s.changed, byIndex)
	steps := s.changed
	if whole {
		kind, steps, entry.Start, entry.Events, entry.Signals = s.Kind(), s.steps, new(*s.SagaStart), s.timeline.Clone(), s.sortedSignals()
	} else if s.journalled < len(s.Plan) {
		entry.Added, entry.Uses = slices.Clip(s.Plan[s.journalled:]), slices.Clip(s.Uses[s.journalled:])
	}
	for _, st := range steps {
		if st.dirty || st.State != protocol.StateWaiting || st.Stateless || st.Doubtful || st.Stuck || st.Turn > 0 {
			entry.Steps = append(entry.Steps, st.StepState)
		}
		st.dirty = false
	}
	s.dirty, s.changed, s.unwritten, s.newSignals, s.journalled = false, s.changed[:0], nil, nil, len(s.Plan)
	return &format.Entry{Kind: kind, Saga: entry}
}

func (s *Saga) journal() {
	if s.dirty {
		s.gate = s.k.Write(s.entry(false))
	}
	s.tell()
}

// Entry gives all that is known of a saga, or nil if it has finished.
func (m *Machine) Entry(attempt string) *format.Entry {
	if s := m.sagas[attempt]; s != nil && !s.archived {
		return s.entry(true)
	}
	return nil
}

// Replay applies a stored entry.
func (m *Machine) Replay(entry *format.SagaEntry) error {
	s := m.sagas[entry.Attempt]
	if entry.Start != nil {
		var err error
		if s, err = m.newSaga(entry.Attempt, entry.Start); err != nil {
			return err
		}
		m.k.Replayed(s.attempt)
		s.insert()
	}
	if s == nil {
		// The replay began after its start, so it has finished, or is written whole further on.
		return nil
	}
	if s.SagaCourse = entry.SagaCourse; len(entry.Added) != len(entry.Uses) {
		return fmt.Errorf("saga %s has added steps without their uses", s.attempt)
	}
	s.count(-1)
	for i, planned := range entry.Added {
		s.grow(planned, entry.Uses[i])
	}
	s.count(1)
	s.journalled = len(s.Plan)
	for _, signal := range entry.Signals {
		s.addSignal(signal)
	}
	for _, state := range entry.Steps {
		if state.Index < 0 || state.Index >= len(s.steps) {
			return fmt.Errorf("saga %s has no step %d", s.attempt, state.Index)
		}
		s.steps[state.Index].StepState = state
		s.steps[state.Index].recount()
	}
	for _, event := range entry.Events {
		s.timeline.Add(event)
	}
	s.countJobCommit()
	return nil
}

// Recover takes up the sagas of an earlier owner.
func (m *Machine) Recover() {
	for _, s := range m.sortedSagas() {
		if !s.Ended {
			m.jobs.Join(s.Job, s.attempt, s)
		}
		s.link()
		for _, st := range s.steps {
			if st.State != protocol.StateWaiting {
				st.sent, st.open.bits = manyTimes, uncounted
			}
		}
		if tracing.Sampled(s.Trace) && !s.Ended {
			m.k.Emit(kernel.Open, &kernel.Resume{Note: s.noteOf(protocol.Event{}), IsSaga: true, Root: s.Root, Started: s.Started, Timeline: s.timeline.Clone()})
		}
		s.note(nil, protocol.EventTakeover, "")
		s.WakeSoon()
	}
}
