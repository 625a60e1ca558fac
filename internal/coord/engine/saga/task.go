package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// task is what a step and a saga's function have in common: a journalled state, a result, a count of failed tries, and at
// most one outstanding request to an agent.
type task struct {
	format.StepState
	saga *Saga
	k    *kernel.Kernel
	// dirty says that the task is in its saga's list of changed tasks.
	dirty bool
	// countedBytes is the task's part of the saga's resultBytes.
	countedBytes int
	request      kernel.Request
	place        place
}

// Work that must succeed is shown as stuck after stuckFailures failed tries, or stuckSilence link timeouts without an end.
const (
	stuckFailures = 5
	stuckSilence  = 10
)

func (t *task) plan() *protocol.Step { return &t.saga.Plan[t.Index] }

// inProgress reports whether the task has started, and has no outcome yet.
func (t *task) inProgress() bool {
	return t.State == protocol.StateRunning || t.State == protocol.StateAwaitingAnswer || t.awaitsTimeOrSignal()
}

func (t *task) awaitsTimeOrSignal() bool {
	return t.State == protocol.StateSleeping || t.State == protocol.StateAwaitingSignal
}

func (t *task) isRunningOrCompensating() bool {
	return t.State == protocol.StateRunning || t.State == protocol.StateCompensating
}

// isSettled reports whether nothing is left to undo.
func (t *task) isSettled() bool {
	switch t.State {
	case protocol.StateRefused, protocol.StateCompensated, protocol.StateSkipped, protocol.StateKept:
		return true
	}
	return false
}

// markChanged has the task's state journalled with the saga's next entry.
func (t *task) markChanged() {
	s := t.saga
	s.dirty = true
	if !t.dirty {
		t.dirty = true
		s.changed = append(s.changed, t)
	}
	t.recount()
	if st := s.stepAt(t.Index); st != nil {
		st.activate()
	}
}

// start gives a waiting task its first state.
func (t *task) start(state protocol.State) {
	t.State, t.Started = state, t.saga.now()
	t.markChanged()
}

// moveTo drops the outstanding request and any delay, and gives the task its next state.
func (t *task) moveTo(state protocol.State) {
	t.clearRequest()
	t.State, t.Stuck, t.NextTry = state, false, time.Time{}
	t.markChanged()
}

// skip settles a task that has had no effect.
func (t *task) skip() {
	if t.awaitsTimeOrSignal() {
		t.note(protocol.EventAck, string(protocol.StateSkipped))
	}
	t.moveTo(protocol.StateSkipped)
}

func (t *task) complete(result json.RawMessage) {
	t.note(protocol.EventAck, string(protocol.Completed))
	t.storeResult(result)
	t.moveTo(protocol.StateCompleted)
}

// storeResult drops a result that would take the saga's results past their limit. The step has happened all the same,
// and its compensation gets the result from the step's marker.
func (t *task) storeResult(result json.RawMessage) {
	t.Result, t.Error = nil, ""
	t.recount()
	if t.saga.hasRoomFor(len(result)) {
		t.Result = result
		return
	}
	t.Error = fmt.Sprintf("its result was dropped: the saga's results would pass the limit of %d bytes", protocol.MaxPayloadBytes)
	if t.saga.function != nil {
		t.saga.abort(t.reason(protocol.ReasonInvalid, t.Error))
	}
}

// recount updates the saga's resultBytes. An answer that has come ahead of its step counts too.
func (t *task) recount() {
	size := len(t.Result)
	if t.Answer != nil {
		size += len(t.Answer.Value)
	}
	if t.Refusal != nil {
		size += len(t.Refusal.Message)
	}
	t.saga.resultBytes += size - t.countedBytes
	t.countedBytes = size
}

func (t *task) reason(code protocol.ReasonCode, message string) *protocol.Reason {
	return &protocol.Reason{Code: code, Agent: t.plan().Agent, Step: t.plan().Name, Message: message}
}

// countFailure records a failed try, and sets the time of the next. Both are journalled, so a takeover resets neither.
func (t *task) countFailure(message string) {
	s, retry := t.saga, t.plan().Retry
	t.clearRequest()
	initial := cmp.Or(time.Duration(retry.Initial), protocol.DefaultRetryInitial)
	delay := backoff.Delay(initial, max(initial, cmp.Or(time.Duration(retry.Max), protocol.DefaultRetryMax)), t.Failures)
	t.Failures++
	// Work that is stuck for weeks must not fill the journal with the same error.
	const journalEvery = 64
	isNews := !t.Stuck || t.Error != kernel.Clip(message) || t.Failures <= protocol.DefaultTries || t.Failures%journalEvery == 0
	t.Error = kernel.Clip(message)
	t.NextTry = s.now().Add(backoff.Jitter(delay, s.attempt, t.Index+t.Failures))
	if isNews {
		t.markChanged()
	}
	t.note(protocol.EventFailure, message)
}

// takesTooLong reports whether a task that should be quick has had no outcome for long enough to be shown as stuck.
func (t *task) takesTooLong() bool {
	patience := max(stuckSilence*t.k.Config.LinkTimeout, time.Duration(t.plan().Timeout))
	return t.saga.reachedOrWake(t.Started.Add(patience))
}

func (t *task) markStuck() {
	s, planned := t.saga, t.plan()
	t.Stuck = true
	t.markChanged()
	t.note(protocol.EventStuck, cmp.Or(t.Error, "no answer"))
	s.raise(protocol.Lifecycle{Kind: protocol.LifecycleStuck, Step: planned.Name})
	message := fmt.Sprintf("step %q is stuck while %s: `coord show` has the cause", planned.Name, t.State)
	t.k.NotifyFolded(s.gate, s.notice(protocol.NoticeStuck, planned.Agent, message))
}

// holdForOperator makes the task stuck at once, as no agent can say what became of it.
func (t *task) holdForOperator(why string) {
	if !t.Stuck || t.Error != why {
		t.clearRequest()
		t.Error = why
		t.markStuck()
	}
}
