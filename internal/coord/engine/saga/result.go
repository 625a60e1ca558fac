package saga

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Result gives the saga as callers see it, without its timeline.
func (s *Saga) Result() protocol.Result {
	r := protocol.Result{
		ID: s.ID, Outcome: protocol.Pending, State: s.State, Reason: s.Reason, Attempt: s.attempt, Forgotten: s.Forgotten,
		Labels: s.Options.Labels, Started: s.Started, TraceID: kernel.TraceID(s.Trace), Steps: make([]protocol.StepResult, len(s.steps)),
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
	for i, st := range s.steps {
		r.Steps[i], r.Stuck = st.result(), r.Stuck || st.Stuck
	}
	if s.hasFunction() {
		r.Steps[0].State, r.Steps[0].After = r.State, nil
		s.showTurns(r.Steps)
	}
	return r
}

func (st *step) result() protocol.StepResult {
	planned := st.plan()
	r := protocol.StepResult{
		Name: planned.Name, Agent: planned.Agent, Op: planned.Op, State: st.State, Pivot: planned.Pivot, Result: st.Result, Signal: planned.Signal, Sleep: planned.Sleep,
		Failures: st.Failures, Error: st.Error, NextTry: st.NextTry, Stuck: st.Stuck, NeedsOperator: st.needsOperator(), Answered: st.Answer != nil, DoneBy: st.DoneBy,
	}
	for _, before := range st.after {
		r.After = append(r.After, st.saga.Plan[before].Name)
	}
	if wait := cmp.Or(planned.Sleep, planned.Timeout); st.isWaiting() && wait > 0 {
		r.Until = st.Started.Add(time.Duration(wait))
	}
	if f := planned.Function; f != nil {
		r.Child, r.Agent, r.Op = true, f.Agent, f.Op
	}
	for _, call := range planned.Branches {
		r.Branches = append(r.Branches, protocol.Branch{Agent: call.Agent, Op: call.Op})
	}
	r.Offline, r.NoCompensation = st.absentAgent(), planned.NoCompensation
	r.Recorded = planned.Agent == "" && !st.isNested() && !planned.Waits()
	if st.isNested() && st.sent > 0 {
		r.Transaction = st.transactionID()
	}
	return r
}

// addArguments fills in what each step was asked to do. References stay where their values would take too much room.
func (s *Saga) addArguments(results []protocol.StepResult) {
	room := protocol.MaxPayloadBytes / 2
	for i, st := range s.steps {
		calls := slices.Clone(callsOf(st.plan()))
		for j, call := range calls {
			if st.State != protocol.StateWaiting && room > 0 && bytes.Contains(call.Args, []byte("$from")) {
				if resolved, err := st.resolve(call.Args); err == nil {
					if room -= len(resolved) - len(call.Args); room > 0 {
						call.Args = resolved
					}
				}
			}
			calls[j] = s.k.Shown(call)
		}
		if forward := len(st.plan().Branches); forward > 0 {
			results[i].Branches, results[i].Undo = calls[:forward], calls[forward:]
		} else if len(calls) > 0 {
			results[i].Args = calls[0].Args
		}
	}
}

// showTurns puts the steps of each turn after those of the one before. Of two wide turns, only the first
// step names them all, or the names would take room in the square of the width.
func (s *Saga) showTurns(results []protocol.StepResult) {
	const wide = 64
	var after []string
	for first, end := 0, 0; first < len(results); first = end {
		var names []string
		for ; end < len(results) && s.steps[end].Turn == s.steps[first].Turn; end++ {
			names = append(names, results[end].Name)
		}
		for i := first; i < end; i++ {
			if results[i].After = after; i > first && len(after)*len(names) > wide {
				results[i].After = after[:1]
			}
		}
		after = names
	}
}

func (s *Saga) isStuck() bool {
	return slices.ContainsFunc(s.active, func(st *step) bool { return st.Stuck })
}

func (s *Saga) showTo(c kernel.Caller) {
	result := s.Result()
	if c.Verb == protocol.VerbLookup {
		s.addArguments(result.Steps)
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

// absentAgent names an agent that is offline, and that the step has waited for since more than a restart's time.
func (st *step) absentAgent() string {
	const patience = 3 // Link timeouts.
	if st.wanted() == "" || st.isChild() {
		return ""
	}
	for _, call := range callsOf(st.plan()) {
		if !st.k.IsOnline(call.Agent) && st.saga.now().Sub(st.Started) >= patience*st.k.Config.LinkTimeout {
			return call.Agent
		}
	}
	return ""
}

// Trouble says why the saga needs attention. Its kind is empty if it does not.
func (s *Saga) Trouble() protocol.Trouble {
	trouble := protocol.Trouble{Example: s.ID, Oldest: s.Started}
	if s.isDamaged() {
		trouble.Kind, trouble.Cause = protocol.TroubleDamaged, s.Damage.Message
		return trouble
	}
	for _, st := range s.active {
		if absent := st.absentAgent(); st.Stuck {
			trouble.Kind, trouble.Undoing = protocol.TroubleStuck, st.State == protocol.StateCompensating
			call := cmp.Or(st.plan().Function, &protocol.Branch{Agent: st.plan().Agent, Op: cmp.Or(st.plan().Op, st.plan().Signal)})
			if trouble.Agent, trouble.Op, trouble.Cause = call.Agent, call.Op, cmp.Or(st.Error, "no answer"); absent != "" {
				trouble.Cause = absent + " is offline"
			}
			break
		} else if absent != "" {
			trouble.Kind, trouble.Agent = protocol.TroubleOffline, absent
		}
	}
	return trouble
}

// Each visits the sagas, with their attempts. Open leaves out those that no longer wait for anything.
func (m *Machine) Each(open bool, visit func(attempt string, s *Saga)) {
	for attempt, s := range m.sagas {
		if !open || !s.Ended || s.isDamaged() {
			visit(attempt, s)
		}
	}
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
