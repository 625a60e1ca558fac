package saga

import (
	"slices"
	"time"
)

// now returns the time by the clock of sagas, which sleeps, deadlines and delays go by. That is the real time, unless a
// test has moved the clock ahead.
func (s *Saga) now() time.Time { return s.k.Now.Add(s.m.ahead) }

// reachedOrWake reports whether the clock of sagas has reached the time. If not, the saga is woken at that time.
func (s *Saga) reachedOrWake(at time.Time) bool {
	if !at.After(s.now()) {
		return true
	}
	s.timer.WakeBy(at.Add(-s.m.ahead))
	if s.wakeAt.IsZero() || at.Before(s.wakeAt) {
		s.wakeAt = at
	}
	return false
}

// SkipTo sets how far the clock of sagas is ahead of the real time.
func (m *Machine) SkipTo(ahead time.Duration) {
	if m.ahead != ahead {
		m.ahead = ahead
		m.WakeAll()
	}
}

// NextWake returns how far the clock must move to wake a saga that is not stuck, or zero if none waits for a time. Busy
// says that an agent or the journal is still at work for such a saga.
func (m *Machine) NextWake() (in time.Duration, busy bool) {
	for _, s := range m.byAttempt {
		if s.archived || s.isStuck() {
			continue
		}
		if until := max(1, s.wakeAt.Sub(s.now())); !s.wakeAt.IsZero() && (in == 0 || until < in) {
			in = until
		}
		busy = busy || s.isBusy()
	}
	return in, busy || !m.k.MayPresume()
}

func (s *Saga) isBusy() bool {
	return !s.k.IsDurable(s.gate) ||
		s.anyActive(func(t *task) bool { return t.place.window != nil && s.k.IsOnline(t.plan().Agent) }) ||
		slices.ContainsFunc(s.active, func(st *step) bool { return st.kind.isBusy(st) })
}
