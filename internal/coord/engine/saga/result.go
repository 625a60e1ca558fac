package saga

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Lookup answers a lookup at once, and an await when the saga has ended.
func (s *Saga) Lookup(c kernel.Caller) {
	if c.Verb == protocol.VerbAwait && !s.Ended {
		s.waiters.Add(c)
	} else {
		s.respond(c)
	}
}

// respond sends the caller the saga's result, once the saga's latest entry is durable.
func (s *Saga) respond(c kernel.Caller) {
	result := s.Result()
	if c.Verb == protocol.VerbLookup {
		s.addArguments(result.Steps)
		result.Timeline = s.timeline.Clone()
	}
	s.k.Respond(s.gate, c, protocol.Response{Result: &result})
}

// Result returns the saga as callers see it, without its timeline and its arguments.
func (s *Saga) Result() protocol.Result {
	r := protocol.Result{
		ID: s.ID, Attempt: s.attempt, Outcome: protocol.Pending, State: s.State, Reason: s.Reason, Forgotten: s.Forgotten,
		Labels: s.Options.Labels, Started: s.Started, TraceID: kernel.TraceID(s.Trace), Steps: make([]protocol.StepResult, len(s.Plan)),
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
		r.Outcome, r.Reason = protocol.Damaged, s.Damage
		if s.Damage == nil {
			r.Reason = &protocol.Reason{Code: protocol.ReasonDamage, Message: "the two-phase transaction of a step was damaged"}
		}
	}
	if s.Job != nil {
		r.Job = s.Job.Name
	}
	for _, st := range s.steps {
		r.Steps[st.Index] = st.result()
		r.Stuck = r.Stuck || st.Stuck
	}
	if f := s.function; f != nil {
		// Results show the function as a first step, with the saga's own state.
		r.Steps[f.Index] = f.result()
		r.Steps[f.Index].State = r.State
		r.Stuck = r.Stuck || f.Stuck
		s.showTurns(r.Steps)
	}
	return r
}

func (t *task) result() protocol.StepResult {
	planned := t.plan()
	return protocol.StepResult{
		Name: planned.Name, Agent: planned.Agent, Op: planned.Op, Pivot: planned.Pivot, NoCompensation: planned.NoCompensation,
		State: t.State, Result: t.Result, Answered: t.Answer != nil, DoneBy: t.DoneBy,
		Failures: t.Failures, Error: t.Error, NextTry: t.NextTry, Stuck: t.Stuck,
	}
}

func (f *function) result() protocol.StepResult {
	r := f.task.result()
	r.Offline = f.absentAgent()
	return r
}

func (st *step) result() protocol.StepResult {
	r := st.task.result()
	r.Offline, r.NeedsOperator = st.absentAgent(), st.needsOperator()
	for _, before := range st.after {
		r.After = append(r.After, before.plan().Name)
	}
	st.kind.show(st, &r)
	return r
}

// addArguments fills in what the function and each step were asked to do. In a step that has started, references are
// replaced by their values for as long as there is room.
func (s *Saga) addArguments(results []protocol.StepResult) {
	if f := s.function; f != nil {
		results[f.Index].Args = s.k.Shown(callIn(f.plan())).Args
	}
	room := protocol.MaxPayloadBytes / 2
	for _, st := range s.steps {
		calls, result := st.kind.calls(st.plan()), &results[st.Index]
		for i, call := range calls {
			if st.State != protocol.StateWaiting && room > 0 && bytes.Contains(call.Args, []byte("$from")) {
				if resolved, err := st.resolve(call.Args); err == nil {
					room -= len(resolved) - len(call.Args)
					if room > 0 {
						call.Args = resolved
					}
				}
			}
			calls[i] = s.k.Shown(call)
		}
		if branches := len(result.Branches); branches > 0 {
			result.Branches, result.Undo = calls[:branches], calls[branches:]
		} else if len(calls) > 0 {
			result.Args = calls[0].Args
		}
	}
}

// showTurns shows the steps of each turn as coming after those of the turn before. Where both turns are wide, only the
// first step names all its predecessors, since the names would otherwise take room in the square of the width.
func (s *Saga) showTurns(results []protocol.StepResult) {
	const wide = 64
	before := []string{protocol.FunctionStep}
	for rest := s.steps; len(rest) > 0; {
		var names []string
		for len(names) < len(rest) && rest[len(names)].Turn == rest[0].Turn {
			names = append(names, rest[len(names)].plan().Name)
		}
		for i, st := range rest[:len(names)] {
			results[st.Index].After = before
			if i > 0 && len(before)*len(names) > wide {
				results[st.Index].After = before[:1]
			}
		}
		before, rest = names, rest[len(names):]
	}
}

func (s *Saga) isStuck() bool { return s.anyActive(func(t *task) bool { return t.Stuck }) }

// hasLongAwaited reports whether the agent is offline, and the task has waited for longer than a restart would take.
func (t *task) hasLongAwaited(agent string) bool {
	const linkTimeouts = 3
	return !t.k.IsOnline(agent) && t.saga.now().Sub(t.Started) >= linkTimeouts*t.k.Config.LinkTimeout
}

// absentAgent names the host if the function has long waited for it. Otherwise it returns "".
func (f *function) absentAgent() string {
	if host := f.plan().Agent; f.wantsTurn() && f.hasLongAwaited(host) {
		return host
	}
	return ""
}

// absentAgent names an agent that the step has long waited for, or returns "".
func (st *step) absentAgent() string {
	if st.kind.wanted(st) == "" || st.kind.traits().ownSaga {
		return ""
	}
	for _, call := range st.kind.calls(st.plan()) {
		if st.hasLongAwaited(call.Agent) {
			return call.Agent
		}
	}
	return ""
}

// Trouble says why the saga needs attention. The kind is empty if the saga needs none.
func (s *Saga) Trouble() protocol.Trouble {
	trouble := protocol.Trouble{Example: s.ID, Oldest: s.Started}
	if s.isDamaged() {
		trouble.Kind, trouble.Cause = protocol.TroubleDamaged, s.Damage.Message
		return trouble
	}
	var troubled []protocol.StepResult
	if f := s.function; f != nil && (f.Stuck || f.absentAgent() != "") {
		troubled = append(troubled, f.result())
	}
	for _, st := range s.active {
		if st.Stuck || st.absentAgent() != "" {
			troubled = append(troubled, st.result())
		}
	}
	if i := slices.IndexFunc(troubled, func(r protocol.StepResult) bool { return r.Stuck }); i >= 0 {
		r := troubled[i]
		trouble.Kind, trouble.Undoing = protocol.TroubleStuck, r.State == protocol.StateCompensating
		trouble.Agent, trouble.Op, trouble.Cause = r.Agent, cmp.Or(r.Op, r.Signal), cmp.Or(r.Error, "no answer")
		if r.Offline != "" {
			trouble.Cause = r.Offline + " is offline"
		}
	} else if len(troubled) > 0 {
		trouble.Kind, trouble.Agent = protocol.TroubleOffline, troubled[len(troubled)-1].Offline
	}
	return trouble
}

// isOpen reports whether the saga still waits for something: its outcome, or an operator who forgets its damage.
func (s *Saga) isOpen() bool { return !s.Ended || s.isDamaged() }

// Each visits the sagas in no order. If onlyOpen is set, it leaves out those that no longer wait for anything.
func (m *Machine) Each(onlyOpen bool, visit func(attempt string, s *Saga)) {
	for attempt, s := range m.byAttempt {
		if !onlyOpen || s.isOpen() {
			visit(attempt, s)
		}
	}
}

// Count adds the sagas to the counts of a status.
func (m *Machine) Count(status *protocol.ShardStatus) {
	for _, s := range m.byAttempt {
		if s.isOpen() {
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
