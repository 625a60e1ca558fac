package engine

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// onSaga finds the saga for a verb, and answers with its state once the verb is durable.
func onSaga(handle func(*Engine, *Saga, caller) error) func(*Engine, caller) error {
	return func(e *Engine, c caller) error {
		s := e.sagaIDs[c.ID]
		if s == nil {
			pointer, found := e.archive.ByID(c.ID)
			switch {
			case !found && e.ids[c.ID] == nil:
				return e.notFound(c.ID)
			case pointer.Outcome == protocol.Compensated:
				e.recall(c, pointer, "")
				return nil
			}
			return protocol.Errorf(protocol.CodeWrongState, c.ID, "it is not a saga that is going on, so there is nothing to %s", c.Verb)
		}
		if s.State != protocol.StateCompensated {
			if err := handle(e, s, c); err != nil {
				return err
			}
		}
		e.advanceSaga(s)
		e.respondWithSaga(s, c)
		return nil
	}
}

func (e *Engine) cancel(s *Saga, c caller) error {
	if s.isCommitted() || s.Ended {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "the saga is past its point of no return, so it cannot be cancelled")
	}
	if s.Reason == nil {
		message := "cancelled by " + cmp.Or(clip(c.By), "the initiator")
		e.noteStep(s, nil, protocol.EventOperator, message)
		e.abort(s, &protocol.Reason{Code: protocol.ReasonCancelled, Message: message})
	}
	return nil
}

// retry skips the delay of whatever has failed, or marks a stuck step as done.
func (e *Engine) retry(s *Saga, c caller) error {
	if c.Step != "" {
		return e.markDone(s, c)
	}
	found := false
	for i := range s.steps {
		if st := &s.steps[i]; st.wanted() != "" {
			found, st.NextTry = true, time.Time{}
			st.link.hurry(e.now)
			st.touch()
		}
	}
	if !found {
		return protocol.Errorf(protocol.CodeWrongState, s.ID, "no step or compensation is waiting to be tried")
	}
	e.noteStep(s, nil, protocol.EventOperator, operatorName(c)+" asked for a retry")
	return nil
}

func formatToken(key protocol.BranchKey) string {
	return protocol.Token{Shard: key.Shard, Attempt: key.Attempt, Branch: key.Branch}.String()
}

// answerStep takes the answer for a step's token. It may come before the step's own report.
func (e *Engine) answerStep(c caller) error {
	token, err := protocol.ParseToken(c.Token)
	if err != nil {
		return err
	}
	if len(c.Value) > protocol.MaxResultBytes || payload.Depth(c.Value) > protocol.MaxNesting || (len(c.Value) > 0 && !json.Valid(c.Value)) {
		return fmt.Errorf("the result of a step is JSON of at most %d bytes and %d levels", protocol.MaxResultBytes, protocol.MaxNesting)
	}
	s := e.sagas[token.Attempt]
	if s == nil {
		pointer, found := e.archive.ByAttempt(token.Attempt)
		if !found {
			return protocol.Errorf(protocol.CodeNotFound, "", "no saga has this token")
		}
		e.emit(0, &Recall{To: c.reply, Pointer: pointer, verb: c.Verb, token: token})
		return nil
	}
	st := s.stepOf(token.Branch)
	switch {
	case st == nil || st.isTwoPhase():
		return errors.New("no step has this token")
	case st.branchName() != token.Branch || (st.Answer == nil && !st.inProgress()):
		return tooLate(s.ID, st.plan().Name, st.State)
	case st.Answer == nil && s.resultBytes()+len(c.Value) > protocol.MaxPayloadBytes:
		return fmt.Errorf("with this answer the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
	case st.Answer == nil:
		st.Answer = &Answer{Value: c.Value}
		if c.Outcome == protocol.RolledBack {
			st.Answer = &Answer{Refusal: cmp.Or(clip(c.Message), "refused")}
		}
		st.touch()
		e.applyAnswer(st)
	}
	e.advanceSaga(s)
	e.respondWithSaga(s, c)
	return nil
}

func tooLate(id, step string, state protocol.State) *protocol.Error {
	return protocol.Errorf(protocol.CodeWrongState, id, "step %q is %s, and no longer waits for this answer", step, state)
}

func (e *Engine) applyAnswer(st *step) {
	s, answer := st.saga, st.Answer
	if answer == nil || st.State != protocol.StateAwaitingAnswer {
		return
	}
	// The value is kept once, as the result.
	st.Answer = &Answer{Refusal: answer.Refusal}
	switch {
	case answer.Refusal == "" && answer.Value != nil:
		e.stepCompleted(st, answer.Value)
	case answer.Refusal == "":
		e.stepCompleted(st, st.Result)
	case s.isCommitted():
		e.settle(st, protocol.StateRunning)
		e.stepFailed(st, answer.Refusal)
		st.Round, st.Answer = st.Round+1, nil
	case st.Index == s.pivot:
		st.sent, st.open.bits = 1, 0
		e.stepRefused(st, st.reason(protocol.ReasonRefused, answer.Refusal))
	default:
		// Its operation has committed, so it stays as it is until it is compensated.
		e.noteStep(s, st, protocol.EventAck, string(protocol.StateRefused))
		e.abort(s, st.reason(protocol.ReasonRefused, answer.Refusal))
	}
}
