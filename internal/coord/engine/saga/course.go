package saga

import (
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// advance does what the saga's state calls for: it moves the states on, journals them, and only then sends.
func (s *Saga) advance() {
	s.timer.Stop()
	for !s.archived && s.k.MayPresume() {
		if s.State == protocol.StateRunning {
			s.goForward()
		}
		if s.State == protocol.StateCompensating {
			s.goBack()
		}
		if s.State == protocol.StateCompleted || s.State == protocol.StateCompensated {
			if s.finish(); s.archived {
				break
			}
		}
		s.journal()
		for i := range s.steps {
			s.steps[i].serve()
		}
		if !s.dirty {
			break
		}
	}
	if s.archived {
		s.timer.Stop()
	} else {
		s.journal()
	}
	s.waiters = slices.DeleteFunc(s.waiters, func(c kernel.Caller) bool {
		if s.Ended || c.Detach {
			s.showTo(c)
		}
		return s.Ended || c.Detach
	})
}

// abort asks for compensation. The first reason stands.
func (s *Saga) abort(reason *protocol.Reason) {
	if s.Reason != nil || s.isCommitted() {
		return
	}
	s.Reason, s.dirty = reason, true
	for i := range s.steps {
		// Finding out what became of a step is new work, with its own delays.
		if st := &s.steps[i]; st.inProgress() {
			st.Failures, st.NextTry, st.Started = 0, time.Time{}, s.k.Now
			st.touch()
		}
	}
}

func (s *Saga) goForward() {
	if s.isCommitted() && s.Reason != nil {
		// The pivot had been sent when the saga was to be compensated, and it succeeded.
		s.Reason, s.dirty = nil, true
	}
	if s.isVerifying() {
		return
	}
	if !slices.ContainsFunc(s.steps, func(st step) bool { return st.State != protocol.StateCompleted }) && s.Reason == nil {
		s.State = protocol.StateCompleted
		return
	}
	if s.Reason == nil && !s.isCommitted() && !s.Restored {
		s.checkDeadlines()
	}
	if s.Reason == nil {
		s.startSteps()
		if s.Damaged && !slices.ContainsFunc(s.steps, func(st step) bool { return st.inProgress() }) {
			// An operator has given up a step after the pivot, and all that could go on without it has.
			s.end()
		}
		return
	}
	if (s.Restored && s.discover()) || s.awaitsWitness(s.nextCalls()) {
		return
	}
	if s.pivot >= 0 {
		if pivot := &s.steps[s.pivot]; pivot.inProgress() && pivot.mayTakeEffect() {
			return
		}
	}
	s.State, s.dirty = protocol.StateCompensating, true
	s.note(nil, protocol.EventDecision, "compensate: "+string(s.Reason.Code))
}

func (s *Saga) checkDeadlines() {
	if limit := time.Duration(s.Options.Timeout); limit > 0 && s.timer.WaitedUntil(s.Started.Add(limit)) {
		s.abort(&protocol.Reason{Code: protocol.ReasonDeadline, Message: fmt.Sprintf("the saga did not complete within %s", limit)})
	}
	for i := range s.steps {
		st := &s.steps[i]
		if limit := time.Duration(st.plan().Timeout); limit > 0 && st.inProgress() && s.timer.WaitedUntil(st.Started.Add(limit)) {
			s.abort(st.reason(protocol.ReasonDeadline, fmt.Sprintf("the step did not complete within %s", limit)))
		}
	}
}

func (s *Saga) startSteps() {
	for i := range s.steps {
		st := &s.steps[i]
		if st.State == protocol.StateWaiting && !slices.ContainsFunc(st.after, func(before int) bool { return s.steps[before].State != protocol.StateCompleted }) {
			st.start()
			if limit := time.Duration(st.plan().Timeout); limit > 0 {
				s.timer.WakeBy(s.k.Now.Add(limit))
			}
		}
	}
}

func (st *step) start() {
	if a := st.k.Agent(st.plan().Agent); a != nil {
		st.Database = a.Database
	}
	st.Started = st.k.Now
	st.set(protocol.StateRunning)
}

// mayTakeEffect reports whether a step that is in progress has had, or may yet have, an effect.
func (st *step) mayTakeEffect() bool {
	if st.isTwoPhase() {
		return st.Doubtful || st.runsTransaction()
	}
	return st.Doubtful || st.sent > 0
}

// goBack starts the compensation of each step once all that depend on it are settled.
func (s *Saga) goBack() {
	for moved := true; moved; {
		moved = false
		held := make([]bool, len(s.steps))
		for i := range s.steps {
			st := &s.steps[i]
			if st.State == protocol.StateWaiting || (st.State == protocol.StateRunning && !st.mayTakeEffect()) {
				st.settle(protocol.StateSkipped)
			}
			for _, before := range st.after {
				held[before] = held[before] || !st.isSettled()
			}
		}
		for i := range s.steps {
			if st := &s.steps[i]; !held[i] && !st.isSettled() && st.State != protocol.StateCompensating {
				moved = st.undo() || moved
			}
		}
	}
	if !slices.ContainsFunc(s.steps, func(st step) bool { return !st.isSettled() }) {
		s.State = protocol.StateCompensated
	}
}

// undo reports whether the step is settled at once.
func (st *step) undo() bool {
	keep := st.plan().NoCompensation
	switch {
	case st.State == protocol.StateRunning && (st.isTwoPhase() || (keep && !st.Stateless)):
		// Its result is found out first, so that it cannot take effect after those before it are undone.
	case keep:
		st.settle(protocol.StateKept)
		return true
	default:
		st.Round += st.roundsPerRun()
		st.settle(protocol.StateCompensating)
		st.Failures, st.Error, st.Started, st.open.bits = 0, "", st.k.Now, 0
	}
	return false
}

// settle ends whatever request the step has outstanding, and gives it its next state.
func (st *step) settle(state protocol.State) {
	st.hangUp()
	st.Stuck, st.NextTry = false, time.Time{}
	st.set(state)
}

// finish announces the outcome, and moves the saga to the archive once nothing keeps it.
func (s *Saga) finish() {
	lingers, first := s.lingers(), !s.Ended
	if lingers && !first {
		return
	}
	s.Ended = true
	result := s.Result()
	if first {
		if s.Job != nil || lingers {
			s.countJobCommit()
			entry := s.entry(false)
			if lingers {
				entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleFinished, ID: s.ID, Attempt: s.attempt, Outcome: result.Outcome, Time: s.k.Now}
			}
			s.gate = s.k.Write(entry)
		}
		s.note(nil, protocol.EventFinished, string(result.Outcome))
		s.k.Outcomes[result.Outcome]++
	}
	if !lingers {
		result.Timeline, s.archived = s.timeline, true
		s.gate = s.k.Write(&format.Entry{Kind: format.EntryFinished, Finished: &format.Finished{Result: result, Digest: s.Digest, Announced: !first}})
	}
	s.m.jobs.Leave(s.Job, s.attempt)
	s.tell()
}

func (s *Saga) countJobCommit() {
	if s.Job != nil && s.State == protocol.StateCompleted {
		s.m.jobs.CountCommit(s.Job, s.ID, s.Options.CommitID)
	}
}
