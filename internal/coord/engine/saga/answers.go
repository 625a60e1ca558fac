package saga

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// TakeAnswer takes the answer for a step's token. It may come before the step's own report.
func (m *Machine) TakeAnswer(c kernel.Caller) error {
	token, err := protocol.ParseToken(c.Token)
	if err != nil {
		return err
	}
	if err := protocol.CheckValue("the result of a step", c.Value); err != nil {
		return err
	}
	s := m.sagas[token.Attempt]
	if s == nil {
		pointer, found := m.k.Archive.ByAttempt(token.Attempt)
		if !found {
			return protocol.Errorf(protocol.CodeNotFound, "", "no saga has this token")
		}
		m.k.Recall(c, pointer, "", func(ended *format.Finished) *protocol.Error { return checkRepeat(&ended.Result, token) })
		return nil
	}
	st := s.stepOf(token.Branch)
	switch {
	case st == nil || !st.isCall():
		return errors.New("no step has this token")
	case st.branchName() != token.Branch || (s.Terminated && st.Answer == nil) || (st.Answer == nil && !st.inProgress()):
		return tooLate(s.ID, st.plan().Name, st.State)
	case st.Answer == nil && s.resultBytes+len(c.Value) > protocol.MaxPayloadBytes:
		return fmt.Errorf("with this answer the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
	case st.Answer == nil:
		st.Answer = &format.Answer{Value: c.Value}
		if c.Outcome == protocol.RolledBack {
			st.Answer = &format.Answer{Refusal: cmp.Or(kernel.Clip(c.Message), "refused")}
		}
		st.touch()
		st.applyAnswer()
	}
	s.advance()
	s.showTo(c)
	return nil
}

// checkRepeat lets an answer to a saga that has finished pass only if its step had one.
func checkRepeat(ended *protocol.Result, token protocol.Token) *protocol.Error {
	index, ok := stepIndex(token.Branch, len(ended.Steps))
	if !ok {
		index = slices.IndexFunc(ended.Steps, func(step protocol.StepResult) bool { return strings.HasPrefix(token.Branch, keyOf(step.Name)) })
	}
	if index < 0 {
		return protocol.Errorf(protocol.CodeNotFound, "", "no step has this token")
	}
	if step := ended.Steps[index]; !step.Answered {
		return tooLate(ended.ID, step.Name, step.State)
	}
	return nil
}

func tooLate(id, step string, state protocol.State) *protocol.Error {
	return protocol.Errorf(protocol.CodeWrongState, id, "step %q is %s, and no longer waits for this answer", step, state)
}

func (st *step) applyAnswer() {
	s, answer := st.saga, st.Answer
	if answer == nil || st.State != protocol.StateAwaitingAnswer {
		return
	}
	// The value is kept once, as the result.
	st.Answer = &format.Answer{Refusal: answer.Refusal}
	switch {
	case answer.Refusal == "" && answer.Value != nil:
		st.completed(answer.Value)
	case answer.Refusal == "":
		st.completed(st.Result)
	case s.isCommitted():
		st.settle(protocol.StateRunning)
		st.failed(answer.Refusal)
		st.Round, st.Answer = st.Round+1, nil
	case st.Index == s.pivot:
		st.sent, st.open.bits = 1, 0
		st.refused(st.reason(protocol.ReasonRefused, answer.Refusal))
	default:
		// Its operation has committed, so it stays as it is until it is compensated.
		s.note(st, protocol.EventAck, string(protocol.StateRefused))
		st.turnBack(st.reason(protocol.ReasonRefused, answer.Refusal))
	}
}
