package saga

import (
	"cmp"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Result gives the saga as callers see it, without its timeline.
func (s *Saga) Result() protocol.Result {
	r := protocol.Result{
		ID: s.ID, Outcome: protocol.Pending, State: s.State, Reason: s.Reason, Attempt: s.attempt, Forgotten: s.Forgotten,
		Started: s.Started, TraceID: kernel.TraceID(s.Trace), Steps: make([]protocol.StepResult, len(s.steps)),
	}
	switch s.State {
	case protocol.StateCompleted:
		r.Outcome, r.Finished, r.CommitID = protocol.Completed, true, s.Options.CommitID
	case protocol.StateCompensated:
		r.Outcome, r.Finished = protocol.Compensated, true
	}
	if s.Terminated {
		r.State = protocol.StateTerminated
	}
	if s.Damaged {
		r.Outcome = protocol.Damaged
		r.Reason = cmp.Or(s.Damage, &protocol.Reason{Code: protocol.ReasonDamage, Message: "the two-phase transaction of a step was damaged"})
	}
	if s.Job != nil {
		r.Job = s.Job.Name
	}
	for i := range s.steps {
		st, planned := &s.steps[i], &s.Plan[i]
		r.Steps[i] = protocol.StepResult{
			Name: planned.Name, Agent: planned.Agent, Op: planned.Op, State: st.State, Pivot: planned.Pivot, Result: st.Result,
			Failures: st.Failures, Error: st.Error, NextTry: st.NextTry, Stuck: st.Stuck, NeedsOperator: st.needsOperator(), Answered: st.Answer != nil, DoneBy: st.DoneBy,
		}
		for _, before := range st.after {
			r.Steps[i].After = append(r.Steps[i].After, s.Plan[before].Name)
		}
		if st.isTwoPhase() && st.sent > 0 {
			r.Steps[i].Transaction = st.transactionID()
		}
		r.Stuck = r.Stuck || st.Stuck
	}
	return r
}

func (s *Saga) isStuck() bool {
	for i := range s.steps {
		if s.steps[i].Stuck {
			return true
		}
	}
	return false
}

func (s *Saga) showTo(c kernel.Caller) {
	result := s.Result()
	if c.Verb == protocol.VerbLookup {
		result.Timeline = s.timeline.Clone()
	}
	s.k.Respond(s.gate, c, protocol.Response{Result: &result})
}

// Lookup answers a lookup at once, and an await when the saga has ended.
func (s *Saga) Lookup(c kernel.Caller) {
	if c.Verb == protocol.VerbAwait && !s.Ended {
		s.waiters.Add(c)
	} else {
		s.showTo(c)
	}
}

// Selected lists the attempts that pass all of the filter but its cursor, outcome and agent.
func (m *Machine) Selected(filter protocol.Filter) (attempts []string) {
	for _, s := range m.sagas {
		if !filter.Managed && (!filter.Unfinished && !filter.Attention || !s.Ended || s.isDamaged()) && (!filter.Attention || s.isStuck() || s.isDamaged()) {
			attempts = append(attempts, s.attempt)
		}
	}
	return attempts
}

// Count adds the sagas to the status.
func (m *Machine) Count(status *protocol.ShardStatus) {
	for _, s := range m.sagas {
		if !s.Ended || s.isDamaged() {
			status.Unfinished++
		}
		if s.isDamaged() {
			status.Damaged++
		}
		if s.isStuck() {
			status.Stuck++
		}
	}
}
