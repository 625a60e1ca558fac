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
	s.Unchecked = s.hasFunction() && s.State == protocol.StateRunning && (s.steps[0].State == protocol.StateWaiting || s.steps[0].inProgress())
	for _, st := range s.steps {
		if !st.isSettled() && st.plan().Agent != protocol.Publisher {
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
		if call.Agent == "" && s.awaitsAnyWitness() {
			return true
		}
		if call.Agent != "" && call.Agent != protocol.Publisher && s.k.Unheard(s.attempt, []string{call.Agent}) != "" {
			s.k.NotifyFolded(kernel.Open, protocol.Notice{TraceID: kernel.TraceID(s.Trace), Kind: protocol.NoticeResyncFailed, ID: s.ID, Agent: call.Agent, Message: fmt.Sprintf(
				"the saga waits until agent %s is back, which may have run a step that the journal lacks", call.Agent)})
			s.timer.WakeBy(s.k.Now.Add(s.k.Config.LinkTimeout))
			return true
		}
	}
	return false
}

// awaitsAnyWitness is awaitsWitness for the steps of a function, which may have been at any agent.
func (s *Saga) awaitsAnyWitness() bool {
	awaits := s.k.AwaitsAny(s.attempt)
	if awaits {
		s.timer.WakeBy(s.k.Now.Add(s.k.Config.LinkTimeout / 2))
	}
	return awaits
}

// nextCalls gives the work that may have begun in entries that follow those of the journal: the steps
// that wait for none but those in progress, and two-phase steps. A call without an agent stands for a function's.
func (s *Saga) nextCalls() (calls []protocol.Branch) {
	for _, st := range s.active {
		isNext := st.State == protocol.StateWaiting && st.follows(func(before *step) bool {
			return before.hasPassed() || before.inProgress() || (before.State == protocol.StateWaiting && (before.plan().Waits() || before.plan().When != nil))
		})
		switch {
		case !isNext && (!st.inProgress() || st.isCall()):
		case st.isFunction() || st.isChild():
			calls = append(calls, protocol.Branch{})
		case st.isCall():
			calls = append(calls, protocol.Branch{Agent: st.plan().Agent})
		default:
			calls = append(calls, st.plan().Branches...)
		}
	}
	return calls
}

// needsVerifying reports whether the step is done in the journal, and may have been compensated since.
func (st *step) needsVerifying() bool {
	return st.Doubtful && (st.State == protocol.StateCompleted || st.State == protocol.StateAwaitingAnswer) &&
		!st.Stateless && st.isCall() && st.saga.State == protocol.StateRunning && !st.saga.isCommitted()
}

func (s *Saga) isVerifying() bool {
	return s.Restored && slices.ContainsFunc(s.active, (*step).needsVerifying)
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
	mayHavePassed := func(st *step) bool {
		if s.hasFunction() {
			// Its next turn needs the results.
			return st.hasPassed() || st.State == protocol.StateSleeping
		}
		return st.hasPassed() || st.State == protocol.StateAwaitingAnswer || st.isWaiting() || (st.State == protocol.StateSkipped && st.plan().When != nil)
	}
	for moved := true; moved; {
		moved = false
		s.endWaits()
		for _, st := range s.active {
			if st.Doubtful && st.State == protocol.StateWaiting && st.follows(mayHavePassed) {
				st.start()
				st.endWait()
				moved = true
			}
			if st.Doubtful && st.State == protocol.StateRunning && st.Stateless && st.Index != s.pivot {
				// Nobody can be asked, so it is compensated in any case.
				st.Omitted = false
				st.settle(protocol.StateCompleted)
				moved = true
			}
		}
	}
	return slices.ContainsFunc(s.active, func(st *step) bool {
		return (st.Doubtful && st.State == protocol.StateRunning) || st.mayHaveLostAnswer()
	})
}

// mayHaveLostAnswer reports whether a function cannot tell which steps it has to undo without this step's late answer.
func (st *step) mayHaveLostAnswer() bool {
	s := st.saga
	return st.State == protocol.StateAwaitingAnswer && st.Answer == nil && s.State == protocol.StateRunning && s.Reason != nil && s.hasFunction() && s.steps[0].Doubtful
}

// passSkipped is for a saga that finds its pivot done. A step with a condition that was found not to have run
// had been omitted on the way there.
func (s *Saga) passSkipped() {
	for _, st := range s.active {
		if st.State == protocol.StateSkipped && st.plan().When != nil {
			st.Omitted = true
			st.touch()
		}
	}
}

const functionHeld = "the function may have gone further in the entries that the journal has lost: " +
	"send its signals again, check the steps that rest on its recorded values, and let it go on with `coord retry`"

const answerHeld = "its answer may have come in the entries that the journal has lost, and the function may have gone on with it: " +
	"send the answer again, or give it with `coord retry` and --done or --refused"

const heldForOperator = "it may have run in the entries that the journal has lost: " +
	"check the databases, and use `coord retry` with --done if it did, or with --refused if it did not"

// hold leaves a step that nobody can ask about to an operator.
func (st *step) hold(why string) {
	if !st.Stuck || st.Error != why {
		st.hangUp()
		st.Error = why
		st.markStuck()
	}
}
