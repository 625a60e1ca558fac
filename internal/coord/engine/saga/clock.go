package saga

import (
	"slices"
	"time"
)

// Sleeps, deadlines and delays go by the clock of sagas. It shows the time, unless a test has put it ahead.

func (s *Saga) now() time.Time { return s.k.Now.Add(s.m.ahead) }

// waitedUntil reports whether that clock has come to the time. If it has not, the saga is woken by then.
func (s *Saga) waitedUntil(at time.Time) bool {
	if !at.After(s.now()) {
		return true
	}
	if s.timer.WakeBy(at.Add(-s.m.ahead)); s.wakeAt.IsZero() || at.Before(s.wakeAt) {
		s.wakeAt = at
	}
	return false
}

// SkipTo puts the clock so far ahead.
func (m *Machine) SkipTo(ahead time.Duration) {
	if m.ahead != ahead {
		m.ahead = ahead
		m.WakeAll()
	}
}

// NextWake says how far the clock must move on to wake a saga that is not stuck, or zero. Busy says that
// an agent or the journal is at work for one.
func (m *Machine) NextWake() (in time.Duration, busy bool) {
	for _, s := range m.sagas {
		if s.archived || s.isStuck() {
			continue
		}
		if until := max(1, s.wakeAt.Sub(s.now())); !s.wakeAt.IsZero() && (in == 0 || until < in) {
			in = until
		}
		busy = busy || !m.k.IsDurable(s.gate) || slices.ContainsFunc(s.active, func(st *step) bool {
			return (st.place.window != nil && m.k.IsOnline(st.plan().Agent)) || (st.isTwoPhase() && st.runsTransaction())
		})
	}
	return in, busy || !m.k.MayPresume()
}
