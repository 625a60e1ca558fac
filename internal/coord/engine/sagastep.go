package engine

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// stuckFailures and stuckSilence, in link timeouts, say when something that may not be given
	// up is shown as stuck.
	stuckFailures = 5
	stuckSilence  = 10
	// stepTimeout bounds one try of a step that has no deadline.
	stepTimeout = 24 * time.Hour

	markerGone = "the agent no longer has the marker of this step"
)

// wanted gives the request that the step's state calls for, if any.
func (st *step) wanted() protocol.Kind {
	s := st.saga
	switch {
	case st.State == protocol.StateCompensating, st.Unconfirmed && !st.Stateless:
		return protocol.KindCompensate
	case st.needsVerifying():
		return protocol.KindAsk
	case st.State != protocol.StateRunning, s.isVerifying():
		return ""
	case s.Reason == nil || (st.Stateless && st.Index == s.pivot):
		// An outside service can be asked for a result only by the same call again.
		return protocol.KindStep
	}
	return protocol.KindAsk
}

// isBinding reports whether what the step is doing may not be given up.
func (st *step) isBinding() bool {
	return !st.isSettled() && st.State != protocol.StateCompleted && st.State != protocol.StateWaiting &&
		(st.saga.Reason != nil || st.saga.isCommitted())
}

// serve sees to it that the step's request has been sent, and repeats it until it is answered.
func (e *Engine) serve(st *step) {
	s, kind := st.saga, st.wanted()
	if st.isBinding() && !st.Stuck && e.isStuck(st) {
		e.markStuck(st)
	}
	if kind == "" || s.dirty {
		return
	}
	if st.link.kind != "" && st.link.kind != kind {
		e.hangUp(st)
	}
	switch {
	case st.isTwoPhase():
		e.serveTransaction(st, kind)
	case st.Doubtful && st.Stateless && st.Index == s.pivot && s.Reason != nil:
		// To ask for its result is to run it, which the saga may never have come to.
		e.hold(st)
	case st.link.kind != "":
		if s.agenda.reached(e.now, st.link.due) {
			e.repeatStep(st)
		}
		s.agenda.reached(e.now, st.link.due)
	case s.agenda.reached(e.now, st.NextTry):
		if e.enterWindow(st, kind) {
			st.link = link{kind: kind, since: e.now, due: e.now.Add(e.config.LinkTimeout)}
			s.agenda.reached(e.now, st.link.due)
			e.sendStep(st)
		}
	}
}

func (e *Engine) isStuck(st *step) bool {
	if st.Failures >= stuckFailures {
		return true
	}
	if st.State == protocol.StateAwaitingAnswer && st.Index != st.saga.pivot {
		// After the pivot, it may take as long as its timeout says.
		limit := time.Duration(st.plan().Timeout)
		return limit > 0 && st.saga.agenda.reached(e.now, st.Started.Add(limit))
	}
	return st.saga.agenda.reached(e.now, st.Started.Add(max(stuckSilence*e.config.LinkTimeout, time.Duration(st.plan().Timeout))))
}

func (e *Engine) markStuck(st *step) {
	s := st.saga
	st.Stuck = true
	st.touch()
	why := cmp.Or(st.Error, "no answer")
	e.noteStep(s, st, protocol.EventStuck, why)
	entry := s.entry(false)
	entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleStuck, ID: s.ID, Attempt: s.attempt, Step: st.plan().Name, Time: e.now}
	s.gate = e.write(entry)
	e.notifyFolded(s.gate, protocol.Notice{
		Kind: protocol.NoticeStuck, ID: s.ID, Agent: st.plan().Agent,
		Message: fmt.Sprintf("step %q is stuck while %s: `coord show` has the cause", st.plan().Name, st.State),
	})
}

func (e *Engine) repeatStep(st *step) {
	l := &st.link
	l.due = e.now.Add(backoff.Delay(e.config.LinkTimeout, 8*e.config.LinkTimeout, l.repeats))
	if e.isOpen(st.saga.gate) && e.isOnline(st.plan().Agent) {
		l.repeats++
		e.sendStep(st)
	}
}

func (st *step) branchName() string {
	if st.Round == 0 {
		return "s" + strconv.Itoa(st.Index)
	}
	return fmt.Sprintf("s%d.%d", st.Index, st.Round)
}

func (e *Engine) sendStep(st *step) {
	s, planned, kind := st.saga, st.plan(), st.link.kind
	send := &Send{}
	send.Agent, send.Step = planned.Agent, planned.Name
	r := &send.Record
	r.Kind, r.BranchKey, r.ID, r.Trace, r.Repeat = kind, e.key(s.attempt, st.branchName()), s.ID, s.Trace, st.link.repeats
	r.Database = st.Database
	event := protocol.EventResync
	if st.Unconfirmed {
		// Without calls it keeps the agent from running a compensation that it may still have queued.
		e.emit(s.gate, send)
		return
	}
	if kind != protocol.KindAsk {
		args, err := e.resolve(st, planned.Args)
		if err != nil {
			e.unresolvable(st, err)
			return
		}
		var known []string
		if st.Index < len(s.Uses) {
			known = s.Uses[st.Index]
		}
		r.Calls = []protocol.Invocation{e.invocation(planned.Agent, planned.Op, args, known)}
		send.Replica = e.route(planned.Agent, r)
		r.LockWaitMillis = backoff.Jitter(orderedLockWait, s.attempt, st.Failures).Milliseconds()
	}
	switch kind {
	case protocol.KindStep:
		st.sent++
		event, r.Insist, r.Token = protocol.EventStep, s.isCommitted(), formatToken(r.BranchKey)
		r.TimeoutMillis = cmp.Or(time.Duration(planned.Timeout), stepTimeout).Milliseconds()
	case protocol.KindCompensate:
		event, r.Calls[0].Result = protocol.EventCompensate, st.Result
		r.TimeoutMillis = max(time.Duration(planned.Timeout), protocol.DefaultTimeout).Milliseconds()
	}
	if st.link.repeats == 0 {
		e.noteStep(s, st, event, "")
		e.tell(s)
	}
	if kind == protocol.KindCompensate && !e.isOnline(planned.Agent) {
		// An operator may do it by hand meanwhile, so it must not wait in the agent's stream.
		return
	}
	if st.Stateless {
		r.Copies = st.open.add()
	}
	e.emit(s.gate, send)
}

func (e *Engine) resolve(st *step, args json.RawMessage) (json.RawMessage, error) {
	if st.plan().Agent == protocol.Publisher {
		return args, nil
	}
	return payload.Resolve(args, protocol.MaxPayloadBytes, func(name string) json.RawMessage {
		s := st.saga
		return s.steps[slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Name == name })].Result
	})
}

// unresolvable handles arguments that refer to something that a result lacks. Results never
// change, so a step with such arguments has never been sent.
func (e *Engine) unresolvable(st *step, err error) {
	switch {
	case st.State == protocol.StateCompensating && !st.isTwoPhase() && !st.Doubtful:
		e.settle(st, protocol.StateSkipped)
	case st.State == protocol.StateCompensating || st.saga.isCommitted():
		e.stepFailed(st, err.Error())
	default:
		st.sent, st.open.bits = 0, 0
		e.stepRefused(st, st.reason(protocol.ReasonBadArguments, clip(err.Error())))
	}
}

// receiveStep handles an agent's answer about a step.
func (e *Engine) receiveStep(s *Saga, agent string, r *protocol.Record) {
	st := s.stepOf(r.Branch)
	if st == nil || s.archived || st.plan().Agent != agent || st.branchName() != r.Branch {
		return
	}
	if r.Redelivered {
		st.sent++
		e.noteStep(s, st, protocol.EventRedelivery, string(r.Answers))
	}
	reason := reasonFrom(agent, r.Reason)
	reason.Step = st.plan().Name
	st.open.answered(r, st.sent)
	switch {
	case st.DoneBy != "" && st.isSettled():
		e.confirm(st, r)
	case r.Kind == protocol.KindFailure && r.Answers == st.link.kind:
		e.stepFailed(st, reason.Message)
		if st.Failures > 0 {
			st.NextTry = e.notBefore(st.NextTry, r)
		}
	case r.Kind != protocol.KindAck:
	case st.needsVerifying():
		e.verify(st, r)
	case r.Outcome == "" && r.Answers == st.link.kind:
		e.stepFailed(st, markerGone)
	case r.Answers == protocol.KindCompensate:
		if st.State == protocol.StateCompensating && r.Outcome == protocol.RolledBack {
			e.stepCompensated(st)
		}
	case st.State != protocol.StateRunning:
	case r.Outcome == protocol.Committed:
		e.stepCommitted(st, r)
	case r.Outcome == protocol.RolledBack && s.isCommitted():
		// The key holds a refusal, so it needs another.
		e.stepFailed(st, reason.Message)
		st.Round++
	case r.Outcome == protocol.RolledBack && st.Stateless && st.Index == s.pivot && st.open.bits != 0:
		// A service may say no to a repeat because the first try is still running.
		if st.link.kind != "" {
			e.stepFailed(st, "an earlier try may have taken effect, so this refusal is not final: "+reason.Message)
		}
	case r.Outcome == protocol.RolledBack:
		e.stepRefused(st, reason)
	}
	e.advanceSaga(s)
}

func (s *Saga) stepOf(branch string) *step {
	if index, ok := stepIndex(branch, len(s.steps)); ok {
		return &s.steps[index]
	}
	return nil
}

func stepIndex(branch string, steps int) (int, bool) {
	number, _, _ := strings.Cut(strings.TrimPrefix(branch, "s"), ".")
	index, err := strconv.Atoi(number)
	return index, err == nil && index >= 0 && index < steps
}

func (e *Engine) stepCommitted(st *step, r *protocol.Record) {
	st.Doubtful = false
	var result json.RawMessage
	if len(r.Results) > 0 {
		result = r.Results[0]
	}
	if !r.Later {
		st.Answer = nil
		e.stepCompleted(st, result)
		return
	}
	e.noteStep(st.saga, st, protocol.EventAck, "will answer later")
	st.keep(result)
	e.settle(st, protocol.StateAwaitingAnswer)
	e.applyAnswer(st)
}

// keep stores a result, unless that would take the saga's results past their limit. The step has
// happened all the same, and its marker gives the result to its compensation.
func (st *step) keep(result json.RawMessage) {
	st.Result, st.Error = nil, ""
	if st.saga.resultBytes()+len(result) > protocol.MaxPayloadBytes {
		st.Error = fmt.Sprintf("its result was dropped: the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
		return
	}
	st.Result = result
}

// resultBytes counts the answers that have come ahead of their steps too.
func (s *Saga) resultBytes() int {
	size := 0
	for i := range s.steps {
		if size += len(s.steps[i].Result); s.steps[i].Answer != nil {
			size += len(s.steps[i].Answer.Value)
		}
	}
	return size
}

func (e *Engine) stepCompleted(st *step, result json.RawMessage) {
	e.noteStep(st.saga, st, protocol.EventAck, string(protocol.Completed))
	st.keep(result)
	e.settle(st, protocol.StateCompleted)
}

func (e *Engine) stepCompensated(st *step) {
	e.noteStep(st.saga, st, protocol.EventAck, string(protocol.Compensated))
	st.Error = ""
	e.settle(st, protocol.StateCompensated)
}

func (e *Engine) stepRefused(st *step, reason *protocol.Reason) {
	s := st.saga
	e.noteStep(s, st, protocol.EventAck, string(protocol.StateRefused))
	st.Error = reason.Message
	st.Doubtful = st.Doubtful && st.Stateless
	e.abort(s, reason)
	switch {
	case reason.Code == protocol.ReasonInterrupted:
		e.settle(st, protocol.StateSkipped)
	case st.Stateless && st.sent > 1 && st.Index != s.pivot:
		// An earlier try may have had an effect, so it is compensated like one that completed.
		e.settle(st, protocol.StateCompleted)
	default:
		e.settle(st, protocol.StateRefused)
	}
}

// stepFailed counts a failed try. The count and the delay are journalled, so that a restart
// resets neither.
func (e *Engine) stepFailed(st *step, message string) {
	s, retry := st.saga, st.plan().Retry
	e.hangUp(st)
	initial := cmp.Or(time.Duration(retry.Initial), protocol.DefaultRetryInitial)
	delay := backoff.Delay(initial, max(initial, cmp.Or(time.Duration(retry.Max), protocol.DefaultRetryMax)), st.Failures)
	st.Failures++
	st.Error, st.NextTry = clip(message), e.now.Add(backoff.Jitter(delay, s.attempt, st.Index+st.Failures))
	st.touch()
	e.noteStep(s, st, protocol.EventFailure, message)
	if st.State == protocol.StateRunning && s.Reason == nil && !s.isCommitted() && st.Failures >= cmp.Or(retry.Tries, protocol.DefaultTries) {
		e.abort(s, st.reason(protocol.ReasonExhausted, fmt.Sprintf("%d tries failed, the last with: %s", st.Failures, st.Error)))
	}
}
