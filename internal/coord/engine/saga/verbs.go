package saga

import (
	"cmp"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var verbs = map[protocol.Verb]func(*Saga, kernel.Caller) error{
	protocol.VerbCancel: cancel, protocol.VerbRetry: retry, protocol.VerbNotDone: markNotDone, protocol.VerbTerminate: terminate,
}

// Operates reports whether the verb is one for Operate.
func Operates(verb protocol.Verb) bool { return verbs[verb] != nil }

// Operate finds the saga for a verb, and answers with its state once the verb is durable.
func (m *Machine) Operate(c kernel.Caller) error {
	s := m.ids[c.ID]
	if s == nil {
		pointer, found := m.k.Archive.ByID(c.ID)
		switch {
		case !found && m.transactions.ByID(c.ID) == nil:
			return m.k.NotFound(c.ID)
		case pointer.Outcome == protocol.Compensated && c.Verb != protocol.VerbTerminate:
			m.k.Recall(c, pointer, "", nil)
			return nil
		}
		ended := protocol.Errorf(protocol.CodeWrongState, c.ID, "it is not a saga that is going on, so there is nothing to %s", c.Verb)
		if !found || c.Step == "" {
			return ended
		}
		// The first copy of a mark may have let the saga finish, and its sender must not think that it has failed.
		m.k.Recall(c, pointer, "", func(finished *format.Finished) *protocol.Error {
			if slices.ContainsFunc(finished.Result.Steps, func(step protocol.StepResult) bool {
				return step.Name == c.Step && step.DoneBy == kernel.OperatorName(c) && (step.State == protocol.StateRefused) == (c.Verb == protocol.VerbNotDone)
			}) {
				return nil
			}
			return ended
		})
		return nil
	}
	if s.State != protocol.StateCompensated || (s.Terminated != (c.Verb == protocol.VerbTerminate)) {
		if err := verbs[c.Verb](s, c); err != nil {
			return err
		}
	}
	s.advance()
	s.showTo(c)
	return nil
}

// OperateAsTransaction takes a verb that is meant for two-phase transactions. Of those, a saga knows only forget.
func (s *Saga) OperateAsTransaction(c kernel.Caller) error {
	if s.Damage == nil || c.Verb != protocol.VerbForget {
		return protocol.Errorf(protocol.CodeWrongState, c.ID, "it is a saga, which is never in doubt: use cancel or retry, or name the transaction of one of its steps")
	}
	s.forget(c)
	return nil
}

func cancel(s *Saga, c kernel.Caller) error {
	if s.isCommitted() || s.Ended {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the saga is past its point of no return, so it cannot be cancelled")
	}
	if s.awaitsParent() {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "it is a child saga whose result its parent has taken: cancel %q", s.parentStep().saga.ID)
	}
	// Its parent would be told of a refusal, and would not find the steps that it had run with the child's result.
	if above := s.parentStep(); above != nil && s.Reason == nil && (above.Doubtful || s.k.Alarm() != "") {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "it is a child saga whose parent may have gone on in the entries that the journal has lost: cancel %q", above.saga.ID)
	}
	if s.Reason == nil {
		message := "cancelled by " + cmp.Or(kernel.Clip(c.By), "the initiator")
		s.note(nil, protocol.EventOperator, message)
		s.abort(&protocol.Reason{Code: protocol.ReasonCancelled, Message: message})
	}
	return nil
}

// retry skips the delay of whatever has failed, or marks a stuck step as done.
func retry(s *Saga, c kernel.Caller) error {
	if c.Step != "" {
		return markDone(s, c)
	}
	found := s.Unchecked
	if function := s.steps[0]; s.Unchecked {
		s.Unchecked, function.Error, function.Started = false, "", s.now()
		function.settle(function.State)
	}
	for _, st := range s.active {
		if st.wanted() != "" {
			found, st.NextTry = true, time.Time{}
			st.request.hurry(s.k.Now)
			st.touch()
		}
	}
	if !found {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "no step or compensation is waiting to be tried")
	}
	s.note(nil, protocol.EventOperator, kernel.OperatorName(c)+" asked for a retry")
	return nil
}
