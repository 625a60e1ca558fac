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
	s.wakeAt = time.Time{}
	for !s.archived && s.k.MayPresume() {
		if s.State == protocol.StateRunning {
			s.goForward()
		}
		if s.State == protocol.StateCompensating {
			s.goBack()
		}
		s.tellFamily()
		if s.State == protocol.StateCompleted || s.State == protocol.StateCompensated {
			if s.finish(); s.archived {
				break
			}
		}
		s.journal()
		s.active = slices.DeleteFunc(s.active, func(st *step) bool {
			rests := st.rests()
			if rests {
				// It may have a question outstanding that no longer matters, as when a restored saga finds its pivot done.
				st.hangUp()
			}
			return rests
		})
		for _, st := range s.active {
			st.serve()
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
	for _, st := range s.active {
		// Finding out what became of a step is new work, with its own delays.
		if st.inProgress() && !st.isWaiting() {
			st.Failures, st.NextTry, st.Started = 0, time.Time{}, s.now()
			st.touch()
		}
	}
}

func (s *Saga) goForward() {
	if s.isCommitted() && s.Reason != nil {
		// The pivot had been sent when the saga was to be compensated, and it succeeded.
		s.Reason, s.dirty = nil, true
		s.passSkipped()
	}
	if s.isVerifying() {
		return
	}
	if s.Reason == nil {
		s.endWaits()
		s.checkDeadlines()
		s.startSteps()
	}
	if s.Reason == nil {
		switch {
		case s.awaitsParent():
		case s.isDone():
			s.State = protocol.StateCompleted
		case s.Damaged && !slices.ContainsFunc(s.active, func(st *step) bool { return st.inProgress() || st.State == protocol.StateCompensating }):
			// An operator has given up a step after the pivot, and all that could go on without it has.
			s.end()
		}
		return
	}
	if s.Unchecked || (s.Restored && s.discover()) || s.awaitsWitness(s.nextCalls()) {
		return
	}
	if s.pivot >= 0 {
		if pivot := s.steps[s.pivot]; pivot.inProgress() && pivot.mayTakeEffect() {
			return
		}
	}
	s.State, s.dirty = protocol.StateCompensating, true
	s.note(nil, protocol.EventDecision, "compensate: "+string(s.Reason.Code))
}

func (s *Saga) isDone() bool {
	return !slices.ContainsFunc(s.active, func(st *step) bool { return !st.hasPassed() })
}

func (s *Saga) checkDeadlines() {
	if s.Restored || s.isCommitted() || s.isDone() {
		return
	}
	if limit := time.Duration(s.Options.Timeout); limit > 0 && s.waitedUntil(s.Started.Add(limit)) {
		s.abort(&protocol.Reason{Code: protocol.ReasonDeadline, Message: fmt.Sprintf("the saga did not complete within %s", limit)})
	}
	for _, st := range s.active {
		if st.inProgress() && st.isOverdue() {
			s.abort(st.timedOut())
		}
	}
}

func (st *step) isOverdue() bool {
	limit := time.Duration(st.plan().Timeout)
	return limit > 0 && st.saga.waitedUntil(st.Started.Add(limit))
}

func (st *step) timedOut() *protocol.Reason {
	if signal := st.plan().Signal; signal != "" {
		return st.reason(protocol.ReasonDeadline, fmt.Sprintf("the signal %q did not come within %s", signal, st.plan().Timeout))
	}
	return st.reason(protocol.ReasonDeadline, fmt.Sprintf("the step did not complete within %s", st.plan().Timeout))
}

// startSteps goes on for as long as steps pass as soon as they start.
func (s *Saga) startSteps() {
	for again := true; again; {
		again = false
		for _, st := range s.active {
			if st.State != protocol.StateWaiting || s.Reason != nil || s.awaitsParent() || !st.follows((*step).hasPassed) {
				continue
			}
			if st.meetsCondition() {
				st.start()
				st.endWait()
				// This sets the timer.
				st.isOverdue()
			}
			again = again || st.hasPassed()
		}
	}
}

// follows reports whether all the steps directly before it pass the test.
func (st *step) follows(test func(*step) bool) bool {
	return !slices.ContainsFunc(st.after, func(before int) bool { return !test(st.saga.steps[before]) })
}

func (st *step) start() {
	if a := st.k.Agent(st.plan().Agent); a != nil && st.isCall() {
		st.Database = a.Database
	}
	if st.Started = st.saga.now(); st.plan().Waits() {
		st.startWait()
	} else {
		st.set(protocol.StateRunning)
	}
}

// mayTakeEffect reports whether a step that is in progress has had, or may yet have, an effect.
func (st *step) mayTakeEffect() bool {
	switch {
	case st.isTwoPhase():
		return st.Doubtful || st.runsTransaction()
	case st.isChild():
		return st.Doubtful || st.child() != nil
	}
	return st.isCall() && (st.Doubtful || st.sent > 0)
}

// goBack starts the compensation of each step once all that depend on it are settled.
func (s *Saga) goBack() {
	for _, st := range s.active {
		if st.State == protocol.StateWaiting || (st.inProgress() && st.State != protocol.StateAwaitingAnswer && !st.mayTakeEffect()) {
			st.skip()
		}
	}
	for moved := true; moved; {
		moved = false
		for s.settled < len(s.steps) && s.steps[len(s.steps)-1-s.settled].isSettled() {
			s.settled++
		}
		if s.settled == len(s.steps) {
			s.State = protocol.StateCompensated
			return
		}
		for _, st := range s.unblocked() {
			if !st.isSettled() && st.State != protocol.StateCompensating {
				moved = st.undo() || moved
			}
		}
	}
}

// unblocked gives the steps after which, directly or not, there are only settled ones.
func (s *Saga) unblocked() []*step {
	if s.hasFunction() {
		return s.turnOf(len(s.steps) - 1 - s.settled)
	}
	blocked := make([]bool, len(s.steps))
	var block func(st *step)
	block = func(st *step) {
		for _, before := range st.after {
			if !blocked[before] {
				blocked[before] = true
				block(s.steps[before])
			}
		}
	}
	for _, st := range s.steps {
		if !st.isSettled() {
			block(st)
		}
	}
	return slices.DeleteFunc(slices.Clone(s.steps), func(st *step) bool { return blocked[st.Index] })
}

func (st *step) skip() {
	if st.isWaiting() {
		st.saga.note(st, protocol.EventAck, string(protocol.StateSkipped))
	}
	st.settle(protocol.StateSkipped)
}

// undo reports whether the step is settled at once.
func (st *step) undo() bool {
	keep := st.plan().NoCompensation
	switch {
	case !st.isCall() && !st.isNested():
		st.settle(protocol.StateCompensated)
		return true
	case st.State == protocol.StateRunning && (st.isNested() || (keep && !st.Stateless)):
		// Its result is found out first, so that it cannot take effect after those before it are undone.
	case keep:
		st.settle(protocol.StateKept)
		return true
	default:
		st.Round += st.roundsPerRun()
		st.settle(protocol.StateCompensating)
		st.Failures, st.Error, st.Started, st.open.bits = 0, "", st.saga.now(), 0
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
		s.addArguments(result.Steps)
		result.Timeline, s.archived = s.timeline, true
		finished := &format.Finished{Result: result, Digest: s.Digest, Announced: !first}
		for _, signal := range s.sortedSignals() {
			finished.Signals = append(finished.Signals, signal.Ref)
		}
		s.gate = s.k.Write(&format.Entry{Kind: format.EntryFinished, Finished: finished})
	}
	s.m.jobs.Leave(s.Job, s.attempt)
	s.tell()
}

func (s *Saga) countJobCommit() {
	if s.Job != nil && s.State == protocol.StateCompleted {
		s.m.jobs.CountCommit(s.Job, s.ID, s.Options.CommitID)
	}
}
