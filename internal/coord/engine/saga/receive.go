package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Receive handles an agent's answer about a step.
func (s *Saga) Receive(agent string, r *protocol.Record) {
	st := s.stepOf(r.Branch)
	if st == nil || s.archived || st.plan().Agent != agent || st.branchName() != r.Branch {
		return
	}
	if !s.takeRoom(r) {
		return
	}
	if st.isFunction() {
		st.receiveTurn(r)
		s.advance()
		return
	}
	if r.Redelivered {
		st.sent++
		s.note(st, protocol.EventRedelivery, string(r.Answers))
	}
	reason := kernel.ReasonFrom(agent, r.Reason)
	reason.Step = st.plan().Name
	st.open.answered(r, st.sent)
	switch {
	case st.Unconfirmed:
		st.confirm(r)
	case s.Terminated, st.DoneBy != "" && st.isSettled():
	case r.Kind == protocol.KindFailure && r.Answers == st.request.kind:
		st.failed(reason.Message)
		if st.Failures > 0 {
			st.NextTry = s.k.NotBefore(st.NextTry.Add(-s.m.ahead), r).Add(s.m.ahead)
		}
	case r.Kind != protocol.KindAck:
	case st.needsVerifying():
		st.verify(r)
	case r.Outcome == "" && r.Answers == st.request.kind:
		st.failed(markerGone)
	case r.Answers == protocol.KindCompensate:
		if st.State == protocol.StateCompensating && r.Outcome == protocol.RolledBack {
			st.compensated()
		}
	case st.State != protocol.StateRunning:
	case r.Outcome == protocol.Committed:
		st.committed(r)
	case r.Outcome == protocol.RolledBack && st.Omitted && !r.Undone:
		st.Doubtful = false
		st.settle(protocol.StateSkipped)
	case r.Outcome == protocol.RolledBack && s.isCommitted():
		// The key holds a refusal, so it needs another.
		st.failed(reason.Message)
		st.nextRound()
	case r.Outcome == protocol.RolledBack && st.Stateless && st.Index == s.pivot && st.open.bits != 0:
		// A service may say no to a repeat because the first try is still running.
		if st.request.kind != "" {
			st.failed("an earlier try may have taken effect, so this refusal is not final: " + reason.Message)
		}
	case r.Outcome == protocol.RolledBack:
		st.refused(reason)
	}
	s.advance()
}

func (s *Saga) stepOf(branch string) *step {
	if index, ok := stepIndex(branch, len(s.steps)); ok {
		return s.steps[index]
	}
	key, _, _ := strings.Cut(branch, ".")
	return s.function.steps[key]
}

func stepIndex(branch string, steps int) (int, bool) {
	number, _, _ := strings.Cut(branch, ".")
	index, err := strconv.Atoi(strings.TrimPrefix(number, "s"))
	return index, err == nil && index >= 0 && index < steps
}

func (st *step) committed(r *protocol.Record) {
	st.Doubtful, st.Omitted = false, false
	var result json.RawMessage
	if len(r.Results) > 0 {
		result = r.Results[0]
	}
	if !r.Later {
		st.Answer = nil
		st.completed(result)
		return
	}
	st.saga.note(st, protocol.EventAck, kernel.WillAnswerLater)
	st.keep(result)
	st.settle(protocol.StateAwaitingAnswer)
	st.applyAnswer()
}

// keep stores a result, unless that would take the saga's results past their limit. The step has
// happened all the same, and its marker gives the result to its compensation.
func (st *step) keep(result json.RawMessage) {
	st.Result, st.Error = nil, ""
	if st.recount(); st.saga.resultBytes+len(result) > protocol.MaxPayloadBytes {
		st.Error = fmt.Sprintf("its result was dropped: the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
		if st.saga.hasFunction() {
			st.saga.abort(st.reason(protocol.ReasonInvalid, st.Error))
		}
		return
	}
	st.Result = result
}

// recount counts an answer that has come ahead of its step too.
func (st *step) recount() {
	size := len(st.Result)
	if st.Answer != nil {
		size += len(st.Answer.Value)
	}
	if st.Refusal != nil {
		size += len(st.Refusal.Message)
	}
	st.saga.resultBytes, st.counted = st.saga.resultBytes+size-st.counted, size
}

func (st *step) completed(result json.RawMessage) {
	st.saga.note(st, protocol.EventAck, string(protocol.Completed))
	st.keep(result)
	st.settle(protocol.StateCompleted)
}

func (st *step) compensated() {
	st.saga.note(st, protocol.EventAck, string(protocol.Compensated))
	if st.Error = ""; st.Refusal != nil {
		st.Error = st.Refusal.Message
	}
	st.settle(protocol.StateCompensated)
}

func (st *step) refused(reason *protocol.Reason) {
	s := st.saga
	s.note(st, protocol.EventAck, string(protocol.StateRefused))
	st.Error, st.Omitted = reason.Message, false
	st.Doubtful = st.Doubtful && st.Stateless
	// An earlier try may have had an effect, so it is compensated like one that completed.
	mayHaveRun := st.Stateless && st.sent > 1 && st.Index != s.pivot
	switch {
	case reason.Code == protocol.ReasonInterrupted:
		st.settle(protocol.StateSkipped)
	case mayHaveRun:
		st.settle(protocol.StateCompleted)
	default:
		st.settle(protocol.StateRefused)
	}
	st.turnBack(reason)
}

// turnBack has the saga compensated after a step's refusal. But a function is told of it, once nothing is
// left of the step.
func (st *step) turnBack(reason *protocol.Reason) {
	if !st.saga.hasFunction() || reason.Code != protocol.ReasonRefused || (!st.isSettled() && st.plan().NoCompensation) {
		st.saga.abort(reason)
		return
	}
	st.keepRefusal(reason)
	if st.touch(); !st.isSettled() {
		st.undo()
	}
}

// failed counts a failed try. The count and the delay are journalled, so that a restart
// resets neither.
func (st *step) failed(message string) {
	s, retry := st.saga, st.plan().Retry
	st.hangUp()
	initial := cmp.Or(time.Duration(retry.Initial), protocol.DefaultRetryInitial)
	delay := backoff.Delay(initial, max(initial, cmp.Or(time.Duration(retry.Max), protocol.DefaultRetryMax)), st.Failures)
	st.Failures++
	// Something that is stuck for weeks must not fill the journal with the same news.
	const often = 64
	isNews := !st.Stuck || st.Error != kernel.Clip(message) || st.Failures <= protocol.DefaultTries || st.Failures%often == 0
	st.Error, st.NextTry = kernel.Clip(message), s.now().Add(backoff.Jitter(delay, s.attempt, st.Index+st.Failures))
	if isNews {
		st.touch()
	}
	s.note(st, protocol.EventFailure, message)
	if st.State == protocol.StateRunning && !st.isBinding() && st.Failures >= cmp.Or(retry.Tries, protocol.DefaultTries) {
		s.abort(st.reason(protocol.ReasonExhausted, fmt.Sprintf("%d tries failed, the last with: %s", st.Failures, st.Error)))
	}
}
