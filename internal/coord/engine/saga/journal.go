package saga

import (
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// entry makes the journal entry of the whole saga, or of what has changed.
func (s *Saga) entry(whole bool) *format.Entry {
	entry := &format.SagaEntry{Attempt: s.attempt, SagaCourse: s.SagaCourse, Events: s.unwritten}
	if whole {
		entry.Start, entry.Events = s.SagaStart, s.timeline.Clone()
	}
	for i := range s.steps {
		st := &s.steps[i]
		if st.dirty || (whole && (st.State != protocol.StateWaiting || st.Stateless || st.Doubtful)) {
			entry.Steps = append(entry.Steps, st.StepState)
		}
		st.dirty = false
	}
	s.dirty, s.unwritten = false, nil
	return &format.Entry{Kind: format.EntrySaga, Saga: entry}
}

func (s *Saga) journal() {
	if s.dirty {
		s.gate = s.k.Write(s.entry(false))
	}
	s.tell()
}

// Snapshot gives a function for each saga that makes its whole entry, or nil if it has finished by then.
func (m *Machine) Snapshot() (entries []func() *format.Entry) {
	for _, s := range m.sortedSagas() {
		entries = append(entries, func() *format.Entry {
			if s.archived {
				return nil
			}
			return s.entry(true)
		})
	}
	return entries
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
		// The replay began inside a checkpoint, which has the whole saga further on.
		return nil
	}
	s.SagaCourse = entry.SagaCourse
	for _, state := range entry.Steps {
		if state.Index < 0 || state.Index >= len(s.steps) {
			return fmt.Errorf("saga %s has no step %d", s.attempt, state.Index)
		}
		s.steps[state.Index].StepState = state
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
		for i := range s.steps {
			if st := &s.steps[i]; st.State != protocol.StateWaiting {
				st.sent, st.open.bits = manyTimes, uncounted
			}
		}
		s.note(nil, protocol.EventTakeover, "")
		s.WakeSoon()
	}
}
