package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// journal writes what has changed, if anything has, and emits the new events behind that entry.
func (s *Saga) journal() {
	if s.dirty {
		s.gate = s.k.Write(s.changes())
	}
	s.emitEvents()
}

// changes makes the entry of what has changed since the last entry. The caller must write it.
func (s *Saga) changes() *format.Entry {
	entry := &format.SagaEntry{Attempt: s.attempt, SagaCourse: s.SagaCourse, Events: s.unwritten, Signals: s.newSignals}
	if s.journalledPlan < len(s.Plan) {
		entry.Added, entry.Uses = slices.Clip(s.Plan[s.journalledPlan:]), slices.Clip(s.Uses[s.journalledPlan:])
	}
	slices.SortFunc(s.changed, func(a, b *task) int { return a.Index - b.Index })
	for _, t := range s.changed {
		entry.Steps = append(entry.Steps, t.StepState)
	}
	s.markJournalled()
	return &format.Entry{Kind: entry.Kind(), Saga: entry}
}

// snapshot makes the entry of the whole saga, which replaces all earlier entries. The caller must write it.
func (s *Saga) snapshot() *format.Entry {
	entry := &format.SagaEntry{
		Attempt: s.attempt, Start: new(*s.SagaStart), SagaCourse: s.SagaCourse, Events: s.timeline.Clone(), Signals: s.sortedSignals(),
	}
	for t := range s.functionAnd(s.steps) {
		followsFromPlan := t.State == protocol.StateWaiting && !t.Stateless && !t.Doubtful && !t.Stuck && t.Turn == 0
		if t.dirty || !followsFromPlan {
			entry.Steps = append(entry.Steps, t.StepState)
		}
	}
	s.markJournalled()
	return &format.Entry{Kind: entry.Kind(), Saga: entry}
}

func (s *Saga) markJournalled() {
	for _, t := range s.changed {
		t.dirty = false
	}
	s.dirty, s.changed = false, s.changed[:0]
	s.unwritten, s.newSignals, s.journalledPlan = nil, nil, len(s.Plan)
}

// Entry returns the entry of a whole saga, or nil if the saga has finished.
func (m *Machine) Entry(attempt string) *format.Entry {
	if s := m.byAttempt[attempt]; s != nil && !s.archived {
		return s.snapshot()
	}
	return nil
}

// Replay applies a stored entry.
func (m *Machine) Replay(entry *format.SagaEntry) error {
	s := m.byAttempt[entry.Attempt]
	if entry.Start != nil {
		var err error
		if s, err = m.newSaga(entry.Attempt, entry.Start); err != nil {
			return err
		}
		m.k.Replayed(s.attempt)
		m.insert(s)
	}
	if s == nil {
		// The replay began after the saga's start. So the saga has finished, or a later entry has all of it.
		return nil
	}
	if len(entry.Added) != len(entry.Uses) {
		return fmt.Errorf("saga %s has added steps without their uses", s.attempt)
	}
	s.SagaCourse = entry.SagaCourse
	s.count(-1)
	for i, planned := range entry.Added {
		s.addStep(planned, entry.Uses[i])
	}
	s.count(1)
	s.journalledPlan = len(s.Plan)
	for _, taken := range entry.Signals {
		s.addSignal(taken)
	}
	for _, state := range entry.Steps {
		t := s.taskAt(state.Index)
		if t == nil {
			return fmt.Errorf("saga %s has no step %d", s.attempt, state.Index)
		}
		t.StepState = state
		t.recount()
		if st := s.stepAt(state.Index); st != nil {
			st.setKind()
		}
	}
	for _, event := range entry.Events {
		s.timeline.Add(event)
	}
	s.countJobCommit()
	return nil
}

// Recover takes up the sagas of an earlier owner, once the journal has been replayed.
func (m *Machine) Recover() {
	for _, s := range m.sortedSagas() {
		if !s.Ended {
			m.jobs.Join(s.Job, s.attempt, s)
		}
		for _, st := range s.steps {
			if st.State != protocol.StateWaiting {
				// The earlier owner may have sent the step any number of times.
				const many = 2
				st.sent, st.open.bits = many, uncounted
			}
		}
		if tracing.Sampled(s.Trace) && !s.Ended {
			m.k.Emit(kernel.Open, &kernel.Resume{
				Note: s.noteOf(protocol.Event{}), IsSaga: true, Root: s.Root, Started: s.Started, Timeline: s.timeline.Clone(),
			})
		}
		s.note(protocol.EventTakeover, "")
		s.WakeSoon()
	}
}
