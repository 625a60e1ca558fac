package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// In the entries that a journal has lost, a saga may have gone on, or turned back. So each of its
// steps is doubtful until its marker has told what became of it. A two-phase step has no marker that
// the saga could find, and waits for an operator.

// Doubt says that the journal has lost entries.
func (m *Machine) Doubt() {
	for _, s := range m.sortedSagas() {
		s.doubt()
	}
}

func (s *Saga) doubt() {
	if s.Ended {
		return
	}
	s.Restored, s.dirty = true, true
	for i := range s.steps {
		if st := &s.steps[i]; !st.isSettled() && st.plan().Agent != protocol.Publisher {
			st.Doubtful = true
			st.touch()
		}
	}
	s.journal()
}

// awaitsWitness reports whether the saga must wait, as it is about to rely on the calls not having
// run, and one of their agents has yet to say what it has seen.
func (s *Saga) awaitsWitness(calls []protocol.Branch) bool {
	for _, call := range calls {
		if call.Agent != protocol.Publisher && s.k.Unheard(s.attempt, []string{call.Agent}) != "" {
			s.k.NotifyFolded(kernel.Open, protocol.Notice{TraceID: kernel.TraceID(s.Trace), Kind: protocol.NoticeResyncFailed, ID: s.ID, Agent: call.Agent, Message: fmt.Sprintf(
				"the saga waits until agent %s is back, which may have run a step that the journal lacks", call.Agent)})
			s.timer.WakeBy(s.k.Now.Add(s.k.Config.LinkTimeout))
			return true
		}
	}
	return false
}

// nextCalls gives the work that may have begun in entries that follow those of the journal: the steps
// that wait for none but those in progress, and two-phase steps.
func (s *Saga) nextCalls() (calls []protocol.Branch) {
	for i := range s.steps {
		st := &s.steps[i]
		isNext := st.State == protocol.StateWaiting && !slices.ContainsFunc(st.after, func(before int) bool {
			return s.steps[before].State != protocol.StateCompleted && !s.steps[before].inProgress()
		})
		if isNext && !st.isTwoPhase() {
			calls = append(calls, protocol.Branch{Agent: st.plan().Agent})
		} else if isNext || st.inProgress() {
			calls = append(calls, st.plan().Branches...)
		}
	}
	return calls
}

// needsVerifying reports whether the step is done in the journal, and may have been compensated since.
func (st *step) needsVerifying() bool {
	return st.Doubtful && (st.State == protocol.StateCompleted || st.State == protocol.StateAwaitingAnswer) &&
		!st.Stateless && !st.isTwoPhase() && st.saga.State == protocol.StateRunning && !st.saga.isCommitted()
}

func (s *Saga) isVerifying() bool {
	return s.Restored && slices.ContainsFunc(s.steps, func(st step) bool { return st.needsVerifying() })
}

func (st *step) verify(r *protocol.Record) {
	if r.Answers != protocol.KindAsk {
		return
	}
	state := st.State
	if r.Outcome == protocol.RolledBack {
		st.saga.abort(st.reason(protocol.ReasonInterrupted, "it was compensated in the entries that the journal has lost"))
		state = protocol.StateCompensated
	}
	st.Doubtful, st.Error = false, ""
	st.settle(state)
}

// discover has the saga ask about the steps that it may have come to, before it undoes those ahead of
// them. It reports whether an answer is outstanding.
func (s *Saga) discover() (outstanding bool) {
	ran := func(i int) bool {
		state := s.steps[i].State
		return state == protocol.StateCompleted || state == protocol.StateAwaitingAnswer
	}
	for moved := true; moved; {
		moved = false
		for i := range s.steps {
			st := &s.steps[i]
			if st.Doubtful && st.State == protocol.StateWaiting && !slices.ContainsFunc(st.after, func(before int) bool { return !ran(before) }) {
				st.start()
			}
			if st.Doubtful && st.State == protocol.StateRunning && st.Stateless && i != s.pivot {
				// Nobody can be asked, so it is compensated in any case.
				st.settle(protocol.StateCompleted)
				moved = true
			}
		}
	}
	return slices.ContainsFunc(s.steps, func(st step) bool { return st.Doubtful && st.State == protocol.StateRunning })
}

const heldForOperator = "it may have run in the entries that the journal has lost: " +
	"check the databases, and use `coord retry` with --done if it did, or with --refused if it did not"

// hold leaves a step that nobody can ask about to an operator.
func (st *step) hold() {
	if !st.Stuck || st.Error != heldForOperator {
		st.hangUp()
		st.Error = heldForOperator
		st.markStuck()
	}
}
