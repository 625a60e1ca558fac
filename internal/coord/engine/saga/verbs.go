package saga

import (
	"cmp"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var verbs = map[protocol.Verb]func(*Saga, kernel.Caller) error{
	protocol.VerbCancel:    (*Saga).cancel,
	protocol.VerbRetry:     (*Saga).retry,
	protocol.VerbNotDone:   (*Saga).markNotDone,
	protocol.VerbTerminate: (*Saga).terminate,
}

// Operates reports whether [Machine.Operate] takes the verb.
func Operates(verb protocol.Verb) bool { return verbs[verb] != nil }

// Operate carries out a verb, and answers with the saga's state once the change is durable.
func (m *Machine) Operate(c kernel.Caller) error {
	s := m.byID[c.ID]
	if s == nil {
		return m.operateOnFinished(c)
	}
	// A terminated saga needs no more termination, and a compensated saga needs none of the other verbs.
	needless := s.State == protocol.StateCompensated && s.Terminated == (c.Verb == protocol.VerbTerminate)
	if !needless {
		if err := verbs[c.Verb](s, c); err != nil {
			return err
		}
	}
	s.advance()
	s.respond(c)
	return nil
}

// operateOnFinished answers a verb for an id that no saga in memory has.
func (m *Machine) operateOnFinished(c kernel.Caller) error {
	pointer, found := m.k.Archive.ByID(c.ID)
	switch {
	case !found && m.transactions.ByID(c.ID) == nil:
		return m.k.NotFound(c.ID)
	case pointer.Outcome == protocol.Compensated && c.Verb != protocol.VerbTerminate:
		m.k.Recall(c, pointer, "", nil)
		return nil
	}
	ended := wrongState(c.ID, "it is not a saga that is going on, so there is nothing to %s", c.Verb)
	if !found || c.Step == "" {
		return ended
	}
	// The first copy of a mark may have let the saga finish. The sender of a repeat must not think that the mark has failed.
	hasThisMark := func(r protocol.StepResult) bool {
		refused := r.State == protocol.StateRefused
		return r.Name == c.Step && r.DoneBy == kernel.OperatorName(c) && refused == (c.Verb == protocol.VerbNotDone)
	}
	m.k.Recall(c, pointer, "", func(finished *format.Finished) *protocol.Error {
		if slices.ContainsFunc(finished.Result.Steps, hasThisMark) {
			return nil
		}
		return ended
	})
	return nil
}

// OperateAsTransaction takes a verb that is meant for two-phase transactions. Of those verbs, a saga takes only forget.
func (s *Saga) OperateAsTransaction(c kernel.Caller) error {
	if s.Damage == nil || c.Verb != protocol.VerbForget {
		return wrongState(c.ID, "it is a saga, which is never in doubt: use cancel or retry, or name the transaction of one of its steps")
	}
	s.forget(c)
	return nil
}

func (s *Saga) cancel(c kernel.Caller) error {
	above := s.parentStep()
	switch {
	case s.isIrreversible() || s.Ended:
		return wrongState(s.ID, "the saga is past its point of no return, so it cannot be cancelled")
	case s.awaitsParent():
		return wrongState(s.ID, "it is a child saga whose result its parent has taken: cancel %q", above.saga.ID)
	case s.Reason != nil:
		return nil
	case above != nil && (above.Doubtful || s.k.Alarm() != ""):
		// The parent would get a refusal, and would not find the steps that it had run with the child's result.
		return wrongState(s.ID,
			"it is a child saga whose parent may have gone on in the entries that the journal has lost: cancel %q", above.saga.ID)
	}
	message := "cancelled by " + cmp.Or(kernel.Clip(c.By), "the initiator")
	s.note(protocol.EventOperator, message)
	s.abort(&protocol.Reason{Code: protocol.ReasonCancelled, Message: message})
	return nil
}

// retry skips the delays of whatever has failed, and lets a restored function go on. With a step's name, it marks that step as done.
func (s *Saga) retry(c kernel.Caller) error {
	if c.Step != "" {
		return s.markDone(c)
	}
	f, found := s.function, s.Unchecked
	if s.Unchecked {
		s.Unchecked = false
		f.Error, f.Started = "", s.now()
		f.moveTo(f.State)
	}
	if f != nil && f.wantsTurn() {
		found = true
		f.retryNow()
	}
	for _, st := range s.active {
		if st.kind.wanted(st) != "" {
			found = true
			st.retryNow()
		}
	}
	if !found {
		return wrongState(s.ID, "no step or compensation is waiting to be tried")
	}
	s.note(protocol.EventOperator, kernel.OperatorName(c)+" asked for a retry")
	return nil
}

func wrongState(id, format string, args ...any) *protocol.Error {
	return protocol.Errorf(protocol.CodeWrongState, id, format, args...)
}
