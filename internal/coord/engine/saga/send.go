package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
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

// request is the one that is outstanding about a step.
type request struct {
	kind protocol.Kind
	// due is when to send it again.
	due     time.Time
	repeats int
}

func (r *request) hurry(at time.Time) {
	if r.due.After(at) {
		r.due = at
	}
}

// wanted gives the request that the step's state calls for, if any.
func (st *step) wanted() protocol.Kind {
	s := st.saga
	switch {
	case st.Unconfirmed && st.Stateless, s.Terminated && !st.Unconfirmed:
		return ""
	case st.isFunction():
		if st.State == protocol.StateRunning && !s.Unchecked && !s.isVerifying() && (s.Reason == nil || st.Doubtful) {
			return protocol.KindTurn
		}
		return ""
	case st.State == protocol.StateCompensating, st.Unconfirmed && st.State == protocol.StateCompensated:
		return protocol.KindCompensate
	case st.Unconfirmed, st.needsVerifying():
		return protocol.KindAsk
	case st.State != protocol.StateRunning, s.isVerifying():
		return ""
	case !st.Omitted && (s.Reason == nil || (st.Stateless && st.Index == s.pivot)):
		// An outside service can be asked for a result only by the same call again.
		return protocol.KindStep
	}
	return protocol.KindAsk
}

// isBinding reports whether what the step is doing may not be given up.
func (st *step) isBinding() bool {
	s := st.saga
	// A function that is restored must find the way that it went before, which a step that is given up would leave.
	retraces := st.Doubtful && st.State == protocol.StateRunning && s.hasFunction()
	return !s.Terminated && !st.isSettled() && st.State != protocol.StateCompleted && st.State != protocol.StateWaiting &&
		(s.Reason != nil || s.isCommitted() || st.isFunction() || st.State == protocol.StateCompensating || retraces)
}

// serve sees to it that the step's request has been sent, and repeats it until it is answered.
func (st *step) serve() {
	s, kind := st.saga, st.wanted()
	switch {
	case st.isFunction() && s.Unchecked:
		st.hold(functionHeld)
	case st.mayHaveLostAnswer():
		st.hold(answerHeld)
	case st.isBinding() && !st.Stuck && st.isStuck():
		st.markStuck()
	}
	if kind == "" && st.request.kind != protocol.KindStep {
		// Its place in the window may be the one that the saga needs to go on.
		st.hangUp()
	}
	if kind == "" || s.dirty {
		return
	}
	if st.request.kind != "" && st.request.kind != kind {
		st.hangUp()
	}
	switch {
	case st.isTwoPhase():
		st.serveTransaction(kind)
	case st.isChild():
		st.serveChild(kind)
	case st.Doubtful && st.Stateless && (st.Omitted || (st.Index == s.pivot && s.Reason != nil)):
		// To ask for its result is to run it, which the saga may never have come to.
		st.hold(heldForOperator)
	case st.request.kind != "":
		if s.timer.WaitedUntil(st.request.due) {
			st.repeat()
		}
		s.timer.WakeBy(st.request.due)
	case s.waitedUntil(st.NextTry):
		if st.enterWindow(kind) {
			st.request = request{kind: kind, due: st.k.Now.Add(st.k.Config.LinkTimeout)}
			s.timer.WakeBy(st.request.due)
			st.send()
		}
	}
}

func (st *step) isStuck() bool {
	switch {
	case st.Failures >= stuckFailures:
		return true
	case st.isChild() || st.isWaiting() || (st.State == protocol.StateAwaitingAnswer && st.Index != st.saga.pivot):
		// After the pivot, it may take as long as its timeout says.
		return st.isOverdue()
	}
	return st.saga.waitedUntil(st.Started.Add(max(stuckSilence*st.k.Config.LinkTimeout, time.Duration(st.plan().Timeout))))
}

func (st *step) markStuck() {
	s := st.saga
	st.Stuck = true
	st.touch()
	why := cmp.Or(st.Error, "no answer")
	s.note(st, protocol.EventStuck, why)
	entry := s.entry(false)
	entry.Raises = &protocol.Lifecycle{Kind: protocol.LifecycleStuck, ID: s.ID, Attempt: s.attempt, Step: st.plan().Name, Time: st.k.Now}
	s.gate = st.k.Write(entry)
	st.k.NotifyFolded(s.gate, protocol.Notice{
		TraceID: kernel.TraceID(s.Trace), Kind: protocol.NoticeStuck, ID: s.ID, Agent: st.plan().Agent,
		Message: fmt.Sprintf("step %q is stuck while %s: `coord show` has the cause", st.plan().Name, st.State),
	})
}

func (st *step) repeat() {
	l := &st.request
	l.due = st.k.Now.Add(backoff.Delay(st.k.Config.LinkTimeout, 8*st.k.Config.LinkTimeout, l.repeats))
	if st.k.IsDurable(st.saga.gate) && st.k.IsOnline(st.plan().Agent) {
		l.repeats++
		st.send()
	}
}

func (st *step) branchName() string {
	name, base := "s"+strconv.Itoa(st.Index), 10
	if st.Turn > 0 {
		// The whole has at most 12 characters.
		name, base = keyOf(st.plan().Name), 36
	}
	if st.Round > 0 {
		name += "." + strconv.FormatInt(int64(st.Round), base)
	}
	return name
}

func (st *step) send() {
	s, planned, kind := st.saga, st.plan(), st.request.kind
	send := &kernel.Send{Agent: planned.Agent, Step: planned.Name}
	r := &send.Record
	r.Kind, r.BranchKey, r.ID, r.Trace, r.Repeat = kind, st.k.Key(s.attempt, st.branchName()), s.ID, s.Trace, st.request.repeats
	r.Database = st.Database
	event := protocol.EventResync
	if kind == protocol.KindTurn {
		st.sendTurn(send)
		return
	}
	if st.Unconfirmed {
		// Without calls it keeps the agent from running a step or a compensation that it may still have queued.
		st.k.Emit(s.gate, send)
		return
	}
	if kind != protocol.KindAsk {
		args, err := st.resolve(planned.Args)
		if err != nil {
			st.unresolvable(err)
			return
		}
		r.Calls = []protocol.Invocation{st.k.Invocation(planned.Agent, planned.Op, args, s.Uses[st.Index])}
		send.Replica = st.k.Route(planned.Agent, r)
		r.LockWaitMillis = backoff.Jitter(kernel.LockWait, s.attempt, st.Failures).Milliseconds()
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
	if st.request.repeats == 0 {
		st.noteSending(event)
	}
	if kind == protocol.KindCompensate && !st.k.IsOnline(planned.Agent) {
		// An operator may do it by hand meanwhile, so it must not wait in the agent's stream.
		return
	}
	if st.Stateless {
		r.Copies = st.open.add()
	}
	st.k.Emit(s.gate, send)
}

// resolve leaves a function's arguments as they are, as it has the results itself.
func (st *step) resolve(args json.RawMessage) (json.RawMessage, error) {
	s := st.saga
	if st.plan().Agent == protocol.Publisher || s.hasFunction() {
		return args, nil
	}
	return payload.Resolve(args, protocol.MaxPayloadBytes, func(name string) (json.RawMessage, bool) {
		earlier := s.steps[slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Name == name })]
		return earlier.Result, earlier.Omitted
	})
}

// unresolvable handles arguments that refer to something that a result lacks. Results never
// change, so a step with such arguments has never been sent.
func (st *step) unresolvable(err error) {
	switch {
	case st.State == protocol.StateCompensating && !st.isTwoPhase() && !st.Doubtful:
		st.settle(protocol.StateSkipped)
	case st.State == protocol.StateCompensating || st.saga.isCommitted():
		st.failed(err.Error())
	default:
		st.sent, st.open.bits = 0, 0
		st.refused(st.reason(protocol.ReasonBadArguments, kernel.Clip(err.Error())))
	}
}

func formatToken(key protocol.BranchKey) string {
	return protocol.Token{Shard: key.Shard, Attempt: key.Attempt, Branch: key.Branch}.String()
}
