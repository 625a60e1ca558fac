package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// When a journal is restored from an older copy, a saga may have gone on, or been compensated, in the entries that are
// lost. So each step that is not settled becomes doubtful, until its agent's marker tells what became of it. A step that
// has no marker to find waits for an operator, with one of these errors.
const (
	functionMayHaveGoneOn = "the function may have gone further in the entries that the journal has lost: " +
		"send its signals again, check the steps that rest on its recorded values, and let it go on with `coord retry`"

	answerMayBeLost = "its answer may have come in the entries that the journal has lost, and the function may have gone on with it: " +
		"send the answer again, or give it with `coord retry` and --done or --refused"

	stepMayHaveRun = "it may have run in the entries that the journal has lost: " +
		"check the databases, and use `coord retry` with --done if it did, or with --refused if it did not"
)

// Doubt tells every saga that the journal has lost entries.
func (m *Machine) Doubt() {
	for _, s := range m.sortedSagas() {
		if !s.Ended {
			s.doubt()
		}
	}
}

func (s *Saga) doubt() {
	s.Restored, s.dirty = true, true
	s.Unchecked = s.function != nil && s.function.isOpen() && s.State == protocol.StateRunning
	for t := range s.functionAnd(s.steps) {
		// Messages are published again in any case.
		isMessages := s.messages != nil && t == &s.messages.task
		if !t.isSettled() && !isMessages {
			t.Doubtful = true
			t.markChanged()
		}
	}
	s.journal()
}

// isVerifying reports whether the saga waits to hear if steps that are done in its journal have been compensated since.
func (s *Saga) isVerifying() bool {
	return s.Restored && slices.ContainsFunc(s.active, func(st *step) bool { return st.kind.needsVerifying(st) })
}

// probeLostSteps starts the steps that an aborted saga may have come to in the lost entries. They only ask what became of
// them, which must be known before the steps ahead of them are undone. It reports whether an answer is outstanding.
func (s *Saga) probeLostSteps() (outstanding bool) {
	for moved := true; moved; {
		moved = false
		s.pollSteps()
		if f := s.function; f != nil && f.Doubtful && f.waitsOnlyFor((*step).mayHavePassed) {
			f.start(protocol.StateRunning)
			moved = true
		}
		for _, st := range s.active {
			if st.Doubtful && st.State == protocol.StateWaiting && all(st.after, (*step).mayHavePassed) {
				st.begin()
				moved = true
			}
			if st.Doubtful && st.State == protocol.StateRunning && st.kind.assumeRun(st) {
				moved = true
			}
		}
	}
	return s.anyActive(func(t *task) bool { return t.Doubtful && t.State == protocol.StateRunning }) ||
		slices.ContainsFunc(s.active, (*step).mayHaveLostAnswer)
}

// mayHavePassed reports whether the step may have passed in the lost entries, so that what follows it is probed too.
func (st *step) mayHavePassed() bool {
	switch {
	case st.hasPassed() || st.State == protocol.StateSleeping:
		return true
	case st.saga.function != nil:
		// The function's next turn needs the step's result.
		return false
	}
	return st.State == protocol.StateAwaitingAnswer || st.State == protocol.StateAwaitingSignal || st.isSkippedWithCondition()
}

func (st *step) isSkippedWithCondition() bool {
	return st.State == protocol.StateSkipped && st.plan().When != nil
}

// mayHaveLostAnswer reports whether a restored function cannot tell which steps it has to undo without the step's late answer.
func (st *step) mayHaveLostAnswer() bool {
	s := st.saga
	probes := s.function != nil && s.function.Doubtful && s.State == protocol.StateRunning && s.Reason != nil
	return probes && st.State == protocol.StateAwaitingAnswer && st.Answer == nil
}

// markSkippedAsOmitted is for an aborted saga that finds its pivot done. A step with a condition that was found not to have run
// must have been omitted on the way to the pivot.
func (s *Saga) markSkippedAsOmitted() {
	for _, st := range s.active {
		if st.isSkippedWithCondition() {
			st.Omitted = true
			st.markChanged()
		}
	}
}

// A new owner does not know at first whether its journal is whole. An agent that has seen a later entry would show that,
// and is called a witness. Before a saga of an earlier owner relies on a step not having run, it hears the step's agents.

// anyAgent stands for the witnesses of a function, whose steps may be at any agent.
const anyAgent = ""

// witnesses names the agents at which work may have begun in entries that follow the last of the journal.
func (s *Saga) witnesses() (agents []string) {
	if f := s.function; f != nil && (f.State == protocol.StateRunning || f.waitsOnlyFor((*step).mayPassNext)) {
		agents = append(agents, anyAgent)
	}
	for _, st := range s.active {
		if st.inProgress() || (st.State == protocol.StateWaiting && all(st.after, (*step).mayPassNext)) {
			agents = append(agents, st.kind.witnesses(st)...)
		}
	}
	return agents
}

// mayPassNext reports whether the step has passed, or could pass without a new request to any agent.
func (st *step) mayPassNext() bool {
	needsNoAgent := st.kind.traits().waits || st.plan().When != nil
	return st.hasPassed() || st.inProgress() || (st.State == protocol.StateWaiting && needsNoAgent)
}

// awaitsWitnesses reports whether one of the agents has yet to say what it has seen of the journal.
func (s *Saga) awaitsWitnesses(agents []string) bool {
	for _, agent := range agents {
		if agent == anyAgent {
			if s.awaitsAnyWitness() {
				return true
			}
		} else if s.k.Unheard(s.attempt, []string{agent}) != "" {
			message := fmt.Sprintf("the saga waits until agent %s is back, which may have run a step that the journal lacks", agent)
			s.k.NotifyFolded(kernel.Open, s.notice(protocol.NoticeResyncFailed, agent, message))
			s.timer.WakeBy(s.k.Now.Add(s.k.Config.LinkTimeout))
			return true
		}
	}
	return false
}

// awaitsAnyWitness is awaitsWitnesses for all agents. That wait has a time limit.
func (s *Saga) awaitsAnyWitness() bool {
	awaits := s.k.AwaitsAny(s.attempt)
	if awaits {
		s.timer.WakeBy(s.k.Now.Add(s.k.Config.LinkTimeout / 2))
	}
	return awaits
}
