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

// TakeAnswer takes the late answer for a step's token. The answer may arrive before the agent has said that one will come.
func (m *Machine) TakeAnswer(c kernel.Caller) error {
	token, err := protocol.ParseToken(c.Token)
	if err != nil {
		return err
	}
	if err := protocol.CheckValue("the result of a step", c.Value); err != nil {
		return err
	}
	s := m.byAttempt[token.Attempt]
	if s == nil {
		pointer, found := m.k.Archive.ByAttempt(token.Attempt)
		if !found {
			return protocol.Errorf(protocol.CodeNotFound, "", "no saga has this token")
		}
		m.k.Recall(c, pointer, "", func(ended *format.Finished) *protocol.Error { return checkRepeatedAnswer(&ended.Result, token) })
		return nil
	}
	var st *step
	if t := s.taskOf(token.Branch); t != nil {
		st = s.stepAt(t.Index)
	}
	switch {
	case st == nil || !st.kind.traits().atAgent:
		return errors.New("no step has this token")
	case st.branchName() != token.Branch:
		return tooLate(s.ID, st.plan().Name, st.State)
	case st.Answer != nil:
		// The first answer stands.
	case s.Terminated || !st.inProgress():
		return tooLate(s.ID, st.plan().Name, st.State)
	case !s.hasRoomFor(len(c.Value)):
		return fmt.Errorf("with this answer the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
	default:
		st.Answer = &format.Answer{Value: c.Value}
		if c.Outcome == protocol.RolledBack {
			st.Answer = &format.Answer{Refusal: cmp.Or(kernel.Clip(c.Message), "refused")}
		}
		st.markChanged()
		st.applyLateAnswer()
	}
	s.advance()
	s.respond(c)
	return nil
}

// checkRepeatedAnswer refuses an answer for a finished saga, unless the token's step was answered.
func checkRepeatedAnswer(ended *protocol.Result, token protocol.Token) *protocol.Error {
	index, ok := indexIn(token.Branch, len(ended.Steps))
	if !ok {
		index = slices.IndexFunc(ended.Steps, func(r protocol.StepResult) bool { return strings.HasPrefix(token.Branch, keyOf(r.Name)) })
	}
	if index < 0 {
		return protocol.Errorf(protocol.CodeNotFound, "", "no step has this token")
	}
	if r := ended.Steps[index]; !r.Answered {
		return tooLate(ended.ID, r.Name, r.State)
	}
	return nil
}

func tooLate(id, step string, state protocol.State) *protocol.Error {
	return wrongState(id, "step %q is %s, and no longer waits for this answer", step, state)
}

// applyLateAnswer ends the step's wait, once both the answer and the agent's word that one will come are there.
func (st *step) applyLateAnswer() {
	answer := st.Answer
	if answer == nil || st.State != protocol.StateAwaitingAnswer {
		return
	}
	// The value is held only once, as the result.
	st.Answer = &format.Answer{Refusal: answer.Refusal}
	switch {
	case answer.Refusal == "" && answer.Value != nil:
		st.complete(answer.Value)
	case answer.Refusal == "":
		st.complete(st.Result)
	case st.saga.isIrreversible():
		// The step must succeed, so it runs again with a new token.
		st.moveTo(protocol.StateRunning)
		st.failed(answer.Refusal)
		st.Round, st.Answer = st.Round+1, nil
	case st.isPivot():
		// The answer speaks for every copy of the request.
		st.sent = 1
		st.open.clear()
		st.refused(st.reason(protocol.ReasonRefused, answer.Refusal))
	default:
		// The step's operation has committed, so the step keeps its state until it is compensated.
		st.note(protocol.EventAck, string(protocol.StateRefused))
		st.passOnRefusal(st.reason(protocol.ReasonRefused, answer.Refusal))
	}
}
