package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// advanceSaga is advance for a saga: it moves the states on, journals them, and only then sends.
func (e *Engine) advanceSaga(s *Saga) {
	s.agenda = agenda{}
	for !s.archived && e.mayPresume() {
		if s.State == protocol.StateRunning {
			e.goForward(s)
		}
		if s.State == protocol.StateCompensating {
			e.goBack(s)
		}
		if s.State == protocol.StateCompleted || s.State == protocol.StateCompensated {
			if e.finishSaga(s); s.archived {
				break
			}
		}
		e.journalSaga(s)
		for i := range s.steps {
			e.serve(&s.steps[i])
		}
		if !s.dirty {
			break
		}
	}
	if s.archived {
		s.agenda = agenda{}
	} else {
		e.journalSaga(s)
	}
	e.timers.set(s, s.agenda.next)
	s.waiters = slices.DeleteFunc(s.waiters, func(c caller) bool {
		if s.Ended || c.Detach {
			e.respondWithSaga(s, c)
		}
		return s.Ended || c.Detach
	})
}

func (e *Engine) respondWithSaga(s *Saga, c caller) {
	result := e.sagaResult(s)
	if c.Verb == protocol.VerbLookup {
		result.Timeline = s.timeline.clone()
	}
	e.respond(s.gate, c, protocol.Response{Result: &result})
}

func (e *Engine) journalSaga(s *Saga) {
	if s.dirty {
		s.gate = e.write(s.entry(false))
	}
	e.tell(s)
}

// isCommitted reports whether the saga is past its point of no return.
func (s *Saga) isCommitted() bool {
	last := &s.steps[len(s.steps)-1]
	return (s.pivot >= 0 && s.steps[s.pivot].State == protocol.StateCompleted) ||
		(last.plan().Agent == protocol.Publisher && last.State != protocol.StateWaiting && last.State != protocol.StateSkipped)
}

// abort asks for compensation. The first reason stands.
func (e *Engine) abort(s *Saga, reason *protocol.Reason) {
	if s.Reason != nil || s.isCommitted() {
		return
	}
	s.Reason, s.dirty = reason, true
	for i := range s.steps {
		// Finding out what became of a step is new work, with its own delays.
		if st := &s.steps[i]; st.inProgress() {
			st.Failures, st.NextTry, st.Started = 0, time.Time{}, e.now
			st.touch()
		}
	}
}

func (st *step) reason(code protocol.ReasonCode, message string) *protocol.Reason {
	return &protocol.Reason{Code: code, Agent: st.plan().Agent, Step: st.plan().Name, Message: message}
}

func (st *step) inProgress() bool {
	return st.State == protocol.StateRunning || st.State == protocol.StateAwaitingAnswer
}

func (e *Engine) goForward(s *Saga) {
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
		e.checkDeadlines(s)
	}
	if s.Reason == nil {
		e.startSteps(s)
		return
	}
	if (s.Restored && e.discover(s)) || e.awaitsWitness(s, s.nextCalls()) {
		return
	}
	if s.pivot >= 0 {
		if pivot := &s.steps[s.pivot]; pivot.inProgress() && e.mayTakeEffect(pivot) {
			return
		}
	}
	s.State, s.dirty = protocol.StateCompensating, true
	e.noteStep(s, nil, protocol.EventDecision, "compensate: "+string(s.Reason.Code))
}

func (e *Engine) checkDeadlines(s *Saga) {
	if limit := time.Duration(s.Options.Timeout); limit > 0 && s.agenda.reached(e.now, s.Started.Add(limit)) {
		e.abort(s, &protocol.Reason{Code: protocol.ReasonDeadline, Message: fmt.Sprintf("the saga did not complete within %s", limit)})
	}
	for i := range s.steps {
		st := &s.steps[i]
		if limit := time.Duration(st.plan().Timeout); limit > 0 && st.inProgress() && s.agenda.reached(e.now, st.Started.Add(limit)) {
			e.abort(s, st.reason(protocol.ReasonDeadline, fmt.Sprintf("the step did not complete within %s", limit)))
		}
	}
}

func (e *Engine) startSteps(s *Saga) {
	for i := range s.steps {
		st := &s.steps[i]
		if st.State == protocol.StateWaiting && !slices.ContainsFunc(st.after, func(before int) bool { return s.steps[before].State != protocol.StateCompleted }) {
			e.startStep(st)
			if limit := time.Duration(st.plan().Timeout); limit > 0 {
				s.agenda.reached(e.now, e.now.Add(limit))
			}
		}
	}
}

func (e *Engine) startStep(st *step) {
	if a := e.agents[st.plan().Agent]; a != nil {
		st.Database = a.Database
	}
	st.Started = e.now
	st.set(protocol.StateRunning)
}

// mayTakeEffect reports whether a step that is in progress has had, or may yet have, an effect.
func (e *Engine) mayTakeEffect(st *step) bool {
	if st.isTwoPhase() {
		return st.Doubtful || e.transactionOf(st) != nil
	}
	return st.Doubtful || st.sent > 0
}

func (st *step) isSettled() bool {
	switch st.State {
	case protocol.StateRefused, protocol.StateCompensated, protocol.StateSkipped, protocol.StateKept:
		return true
	}
	return false
}

// goBack starts the compensation of each step once all that depend on it are settled.
func (e *Engine) goBack(s *Saga) {
	for moved := true; moved; {
		moved = false
		held := make([]bool, len(s.steps))
		for i := range s.steps {
			st := &s.steps[i]
			if st.State == protocol.StateWaiting || (st.State == protocol.StateRunning && !e.mayTakeEffect(st)) {
				e.settle(st, protocol.StateSkipped)
			}
			for _, before := range st.after {
				held[before] = held[before] || !st.isSettled()
			}
		}
		for i := range s.steps {
			if st := &s.steps[i]; !held[i] && !st.isSettled() && st.State != protocol.StateCompensating {
				moved = e.undo(st) || moved
			}
		}
	}
	if !slices.ContainsFunc(s.steps, func(st step) bool { return !st.isSettled() }) {
		s.State = protocol.StateCompensated
	}
}

// undo reports whether the step is settled at once.
func (e *Engine) undo(st *step) bool {
	keep := st.plan().NoCompensation
	switch {
	case st.State == protocol.StateRunning && (st.isTwoPhase() || (keep && !st.Stateless)):
		// Its result is found out first, so that it cannot take effect after those before it are undone.
	case keep:
		e.settle(st, protocol.StateKept)
		return true
	default:
		st.Round += st.roundsPerRun()
		e.settle(st, protocol.StateCompensating)
		st.Failures, st.Error, st.Started, st.open.bits = 0, "", e.now, 0
	}
	return false
}

// settle ends whatever request the step has outstanding, and gives it its next state.
func (e *Engine) settle(st *step, state protocol.State) {
	e.hangUp(st)
	st.Stuck, st.NextTry = false, time.Time{}
	st.set(state)
}

// finishSaga announces the outcome, and moves the saga to the archive once nothing keeps it.
func (e *Engine) finishSaga(s *Saga) {
	lingers, first := e.lingers(s), !s.Ended
	if lingers && !first {
		return
	}
	s.Ended = true
	result := e.sagaResult(s)
	if first {
		if s.Job != nil || lingers {
			e.countSagaCommit(s)
			entry := s.entry(false)
			if lingers {
				entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleFinished, ID: s.ID, Attempt: s.attempt, Outcome: result.Outcome, Time: e.now}
			}
			s.gate = e.write(entry)
		}
		e.noteStep(s, nil, protocol.EventFinished, string(result.Outcome))
		e.outcomes[result.Outcome]++
	}
	if !lingers {
		result.Timeline, s.archived = s.timeline, true
		s.gate = e.write(&Entry{Kind: EntryFinished, Finished: &Finished{Result: result, Digest: s.Digest, Announced: !first}})
	}
	if s.Job != nil && first {
		job := e.job(s.Job.Name)
		delete(job.sagas, s.attempt)
		e.answerJobWaiters(job)
	}
	e.tell(s)
}

func (e *Engine) countSagaCommit(s *Saga) {
	if s.Job != nil && s.State == protocol.StateCompleted {
		e.countCommit(s.Job, s.ID, s.Options.CommitID)
	}
}
