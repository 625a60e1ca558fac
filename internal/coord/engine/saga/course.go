package saga

import (
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// advance does what the saga's state calls for: it changes the states, journals them, and only then sends requests.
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
			s.finish()
		}
		if s.archived {
			break
		}
		s.journal()
		s.serve()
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
			s.respond(c)
		}
		return s.Ended || c.Detach
	})
}

// serve sends the requests that the function and the active steps call for.
func (s *Saga) serve() {
	s.active = slices.DeleteFunc(s.active, func(st *step) bool {
		atRest := st.isAtRest()
		if atRest {
			// A question may be outstanding that no longer matters, as when a restored saga finds its pivot done.
			st.clearRequest()
		}
		return atRest
	})
	if s.function != nil {
		s.function.serve()
	}
	for _, st := range s.active {
		st.serve()
	}
}

// abort asks for the saga to be compensated. The first reason stands.
func (s *Saga) abort(reason *protocol.Reason) {
	if s.Reason != nil || s.isIrreversible() {
		return
	}
	s.Reason, s.dirty = reason, true
	for t := range s.functionAnd(s.active) {
		// Finding out what became of a step is new work, with its own count of failures and its own delays.
		if t.inProgress() && !t.awaitsTimeOrSignal() {
			t.Failures, t.NextTry, t.Started = 0, time.Time{}, s.now()
			t.markChanged()
		}
	}
}

// goForward moves a running saga on: to its next steps, to completion, or to the decision to compensate.
func (s *Saga) goForward() {
	if s.isIrreversible() && s.Reason != nil {
		// The pivot had been sent when the saga was aborted, and has succeeded.
		s.Reason, s.dirty = nil, true
		s.markSkippedAsOmitted()
	}
	if s.isVerifying() {
		return
	}
	if s.Reason == nil {
		s.pollSteps()
		s.checkDeadlines()
		s.startSteps()
	}
	switch {
	case s.Reason != nil:
		if s.mayStartCompensating() {
			s.State, s.dirty = protocol.StateCompensating, true
			s.note(protocol.EventDecision, "compensate: "+string(s.Reason.Code))
		}
	case s.awaitsParent():
	case s.isDone():
		s.State = protocol.StateCompleted
	case s.Damaged && !s.anyActive(func(t *task) bool { return t.inProgress() || t.State == protocol.StateCompensating }):
		// An operator has given up a step after the pivot, and all the steps that could run without that step have run.
		s.endWhereItStands()
	}
}

// mayStartCompensating reports whether an aborted saga knows all the steps that it has to undo, and that its pivot has
// had no effect.
func (s *Saga) mayStartCompensating() bool {
	if s.Unchecked || (s.Restored && s.probeLostSteps()) || s.awaitsWitnesses(s.witnesses()) {
		return false
	}
	return s.pivot == nil || !s.pivot.inProgress() || !s.pivot.kind.mayHaveEffect(s.pivot)
}

func (s *Saga) isDone() bool {
	return (s.function == nil || s.function.hasReturned()) && all(s.active, (*step).hasPassed)
}

func (s *Saga) pollSteps() {
	for _, st := range s.active {
		st.kind.poll(st)
	}
}

func (s *Saga) checkDeadlines() {
	if s.Restored || s.isIrreversible() || s.isDone() {
		return
	}
	if limit := time.Duration(s.Options.Timeout); limit > 0 && s.reachedOrWake(s.Started.Add(limit)) {
		s.abort(&protocol.Reason{Code: protocol.ReasonDeadline, Message: fmt.Sprintf("the saga did not complete within %s", limit)})
	}
	for _, st := range s.active {
		if st.inProgress() && st.overdueOrWake() {
			s.abort(st.timedOut())
		}
	}
}

// startSteps starts each step whose predecessors have passed, and then the function's next turn if that is due.
func (s *Saga) startSteps() {
	for again := true; again; {
		again = false
		for _, st := range s.active {
			if st.State != protocol.StateWaiting || s.Reason != nil || s.awaitsParent() || !all(st.after, (*step).hasPassed) {
				continue
			}
			if st.applyCondition() {
				st.begin()
				// The answer is not needed. The call sets the timer.
				st.overdueOrWake()
			}
			// A step that passes as soon as it starts may let an earlier one in the list start.
			again = again || st.hasPassed()
		}
	}
	if f := s.function; f != nil && s.Reason == nil && f.waitsOnlyFor((*step).hasPassed) {
		f.start(protocol.StateRunning)
	}
}

// goBack skips the steps that have had no effect, and undoes each other step once the steps after it are settled.
func (s *Saga) goBack() {
	f := s.function
	if f != nil && f.isOpen() {
		f.skip()
	}
	for _, st := range s.active {
		harmless := st.inProgress() && st.State != protocol.StateAwaitingAnswer && !st.kind.mayHaveEffect(st)
		if harmless || st.State == protocol.StateWaiting {
			st.skip()
		}
	}
	for moved := true; moved && !s.allStepsSettled(); {
		moved = false
		for _, st := range s.nextToUndo() {
			if !st.isSettled() && st.State != protocol.StateCompensating {
				st.kind.undo(st)
				moved = moved || st.isSettled()
			}
		}
	}
	if s.settledAtEnd < len(s.steps) {
		return
	}
	if f != nil && !f.isSettled() {
		f.moveTo(protocol.StateCompensated)
	}
	s.State = protocol.StateCompensated
}

// allStepsSettled also brings settledAtEnd up to date.
func (s *Saga) allStepsSettled() bool {
	for s.settledAtEnd < len(s.steps) && s.steps[len(s.steps)-1-s.settledAtEnd].isSettled() {
		s.settledAtEnd++
	}
	return s.settledAtEnd == len(s.steps)
}

// nextToUndo returns the steps after which, directly or not, there are only settled steps.
func (s *Saga) nextToUndo() []*step {
	if s.function != nil {
		return lastTurnOf(s.steps[:len(s.steps)-s.settledAtEnd])
	}
	blocked := make([]bool, len(s.steps))
	var blockBefore func(st *step)
	blockBefore = func(st *step) {
		for _, before := range st.after {
			if !blocked[before.Index] {
				blocked[before.Index] = true
				blockBefore(before)
			}
		}
	}
	for _, st := range s.steps {
		if !st.isSettled() {
			blockBefore(st)
		}
	}
	return slices.DeleteFunc(slices.Clone(s.steps), func(st *step) bool { return blocked[st.Index] })
}

// finish announces the outcome, and moves the saga to the archive unless it must stay in memory.
func (s *Saga) finish() {
	stays, announced := s.staysInMemory(), s.Ended
	if stays && announced {
		return
	}
	s.Ended = true
	result := s.Result()
	if !announced {
		s.countJobCommit()
		if stays {
			s.raise(protocol.Lifecycle{Kind: protocol.LifecycleFinished, Outcome: result.Outcome})
		} else if s.Job != nil {
			// A replay takes the job's progress from this entry.
			s.gate = s.k.Write(s.changes())
		}
		s.note(protocol.EventFinished, string(result.Outcome))
		s.k.Outcomes[result.Outcome]++
	}
	if !stays {
		s.archived = true
		s.addArguments(result.Steps)
		result.Timeline = s.timeline
		finished := &format.Finished{Result: result, Digest: s.Digest, Announced: announced}
		for _, taken := range s.sortedSignals() {
			finished.Signals = append(finished.Signals, taken.Ref)
		}
		s.gate = s.k.Write(&format.Entry{Kind: format.EntryFinished, Finished: finished})
	}
	s.m.jobs.Leave(s.Job, s.attempt)
	s.emitEvents()
}

func (s *Saga) countJobCommit() {
	if s.Job != nil && s.State == protocol.StateCompleted {
		s.m.jobs.CountCommit(s.Job, s.ID, s.Options.CommitID)
	}
}
