package saga

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// operation has what the kinds share whose steps are one operation at one agent: [call] and [outsideCall].
type operation struct{ defaults }

const (
	// longestTry bounds one try of a step that has no timeout.
	longestTry = 24 * time.Hour

	markerGone = "the agent no longer has the marker of this step"
)

func (operation) calls(planned *protocol.Step) []protocol.Branch {
	return []protocol.Branch{callIn(planned)}
}

func callIn(planned *protocol.Step) protocol.Branch {
	return protocol.Branch{Agent: planned.Agent, Op: planned.Op, Args: planned.Args}
}

func (operation) check(m *Machine, planned *protocol.Step) (bool, error) {
	_, declared, err := m.k.CheckCall(callIn(planned))
	return declared.Compensable, err
}

func (o operation) describe(planned *protocol.Step) string { return describeCalls(o.calls(planned)) }

func (operation) show(*step, *protocol.StepResult) {}

func (operation) start(st *step) {
	if agent := st.k.Agent(st.plan().Agent); agent != nil {
		st.Database = agent.Database
	}
	st.start(protocol.StateRunning)
}

func (operation) mayHaveEffect(st *step) bool { return st.Doubtful || st.sent > 0 }

func (operation) witnesses(st *step) []string {
	if st.inProgress() {
		// The step's agent is asked about it in any case.
		return nil
	}
	return []string{st.plan().Agent}
}

func (operation) mayStillRun(st *step) bool {
	return st.State != protocol.StateAwaitingAnswer && st.State != protocol.StateWaiting
}

// nextSend returns the record of the wanted request if a copy is to be sent now, and otherwise nil.
func (operation) nextSend(st *step, wanted protocol.Kind) *kernel.Send {
	if !st.mustSend(wanted) {
		return nil
	}
	s, planned, send := st.saga, st.plan(), st.newSend()
	if st.Unconfirmed {
		// A request without calls keeps the agent from running a step or a compensation that it may still have queued.
		return send
	}
	r := &send.Record
	if wanted != protocol.KindAsk {
		args, err := st.resolve(planned.Args)
		switch {
		case err != nil && wanted == protocol.KindCompensate && !st.Doubtful:
			// The step had the same arguments, so it was never sent.
			st.moveTo(protocol.StateSkipped)
			return nil
		case err != nil:
			st.unresolvable(err)
			return nil
		}
		r.Calls = []protocol.Invocation{st.k.Invocation(planned.Agent, planned.Op, args, s.Uses[st.Index])}
		r.LockWaitMillis = backoff.Jitter(kernel.LockWait, s.attempt, st.Failures).Milliseconds()
		send.Replica = st.k.Route(planned.Agent, r)
	}
	event := protocol.EventResync
	switch wanted {
	case protocol.KindStep:
		event = protocol.EventStep
		st.sent++
		r.Insist = s.isIrreversible()
		r.Token = protocol.Token{Shard: r.Shard, Attempt: r.Attempt, Branch: r.Branch}.String()
		r.TimeoutMillis = cmp.Or(time.Duration(planned.Timeout), longestTry).Milliseconds()
	case protocol.KindCompensate:
		event = protocol.EventCompensate
		r.Calls[0].Result = st.Result
		r.TimeoutMillis = max(time.Duration(planned.Timeout), protocol.DefaultTimeout).Milliseconds()
	}
	if st.request.Repeats == 0 {
		st.noteSending(event)
	}
	if wanted == protocol.KindCompensate && !st.k.IsOnline(planned.Agent) {
		// An operator may do the compensation by hand meanwhile, so the request must not wait in the agent's stream.
		return nil
	}
	return send
}

func (operation) countRedelivery(st *step, r *protocol.Record) {
	if r.Redelivered {
		st.sent++
		st.note(protocol.EventRedelivery, string(r.Answers))
	}
}

// takeAnswer applies an agent's record to the step. If the record refuses the running step, takeAnswer only returns the
// reason, since kinds differ in whether a refusal is final.
func (o operation) takeAnswer(st *step, r *protocol.Record) (refusal *protocol.Reason) {
	s, reason := st.saga, kernel.ReasonFrom(st.plan().Agent, r.Reason)
	reason.Step = st.plan().Name
	answersRequest := r.Answers == st.request.Kind
	switch {
	case s.Terminated, st.DoneBy != "" && st.isSettled():
	case r.Kind == protocol.KindFailure && answersRequest:
		st.failed(reason.Message)
		if st.Failures > 0 {
			// The agent may have asked for a longer delay. NotBefore goes by the real clock.
			st.NextTry = s.k.NotBefore(st.NextTry.Add(-s.m.ahead), r).Add(s.m.ahead)
		}
	case r.Kind != protocol.KindAck:
	case r.Outcome == "" && answersRequest:
		st.failed(markerGone)
	case r.Answers == protocol.KindCompensate:
		if st.State == protocol.StateCompensating && r.Outcome == protocol.RolledBack {
			st.compensated()
		}
	case st.State != protocol.StateRunning:
	case r.Outcome == protocol.Committed:
		o.takeCommit(st, r)
	case r.Outcome != protocol.RolledBack:
	case st.Omitted && !r.Undone:
		st.Doubtful = false
		st.moveTo(protocol.StateSkipped)
	case s.isIrreversible():
		// The agent has stored the refusal under the step's key.
		st.failedRound(reason.Message)
	default:
		return reason
	}
	return nil
}

func (operation) takeCommit(st *step, r *protocol.Record) {
	st.Doubtful, st.Omitted = false, false
	var result json.RawMessage
	if len(r.Results) > 0 {
		result = r.Results[0]
	}
	if !r.Later {
		st.Answer = nil
		st.complete(result)
		return
	}
	st.note(protocol.EventAck, kernel.WillAnswerLater)
	st.storeResult(result)
	st.moveTo(protocol.StateAwaitingAnswer)
	st.applyLateAnswer()
}
