package engine

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// SagaEntry is a saga in the journal. One with a Start replaces all that is known. One without
// has the steps and the events that are new, so that a saga's entries grow no faster than its steps.
type SagaEntry struct {
	Attempt string     `json:"attempt"`
	Start   *SagaStart `json:"start,omitempty"`
	SagaCourse
	Steps  []StepState `json:"steps,omitempty"`
	Events timeline    `json:"events,omitempty"`
}

// SagaStart is what never changes.
type SagaStart struct {
	ID     string `json:"id"`
	Digest string `json:"digest"`
	// Plan has the steps, each with its name. Messages are a last step of protocol.Publisher.
	Plan    []protocol.Step  `json:"plan"`
	Options protocol.Options `json:"options,omitzero"`
	Job     *protocol.JobRun `json:"job,omitempty"`
	Started time.Time        `json:"started"`
	Trace   protocol.Trace   `json:"trace,omitzero"`
	// Uses has, for each step, the arguments that counted when the saga was accepted.
	Uses [][]string `json:"uses,omitempty"`
}

// SagaCourse is where the saga as a whole is going.
type SagaCourse struct {
	State protocol.State `json:"state"`
	// Reason is set when the saga is to be compensated. While it is still running, that waits for
	// the pivot's result.
	Reason  *protocol.Reason `json:"reason,omitempty"`
	Damaged bool             `json:"damaged,omitempty"`
	// Restored says that the journal may have lost later entries of the saga. Its deadlines no longer
	// apply: going forward finds the steps that were done, where compensating would miss them.
	Restored bool `json:"restored,omitempty"`
	// Ended says that the outcome has been announced. The saga stays in memory while a step is
	// unconfirmed, and while it has a Damage that no operator has forgotten.
	Ended     bool             `json:"ended,omitempty"`
	Damage    *protocol.Reason `json:"damage,omitempty"`
	Forgotten bool             `json:"forgotten,omitempty"`
}

// StepState is the journalled part of a step.
type StepState struct {
	Index   int             `json:"index"`
	State   protocol.State  `json:"state"`
	Started time.Time       `json:"started,omitzero"`
	Result  json.RawMessage `json:"result,omitempty"`
	// Round counts the runs under a new key: two-phase transactions, and steps after the pivot
	// whose later answer was no.
	Round    int       `json:"round,omitempty"`
	Failures int       `json:"failures,omitempty"`
	Error    string    `json:"error,omitempty"`
	NextTry  time.Time `json:"next_try,omitzero"`
	Stuck    bool      `json:"stuck,omitempty"`
	// Database and Stateless are from the agent's declaration.
	Database  string  `json:"database,omitempty"`
	Stateless bool    `json:"stateless,omitempty"`
	Answer    *Answer `json:"answer,omitempty"`
	DoneBy    string  `json:"done_by,omitempty"`
	// Unconfirmed says that an operator has settled the step, and its agent may yet differ.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// Doubtful says that the journal may have lost what became of the step.
	Doubtful bool `json:"doubtful,omitempty"`
}

// Answer is what came for a step's token.
type Answer struct {
	Value   json.RawMessage `json:"value,omitempty"`
	Refusal string          `json:"refusal,omitempty"`
}

// Saga is a saga in memory.
type Saga struct {
	*SagaStart
	SagaCourse
	timer
	attempt string
	steps   []step
	// pivot is the index of the point of no return, or -1.
	pivot    int
	timeline timeline

	agenda agenda
	gate   gate
	// dirty says that there is something to journal. Unwritten has the events that are not in the
	// journal yet, and untold those that the driver has not heard.
	dirty             bool
	unwritten, untold timeline
	archived          bool
	waiters           waiters
	// operatorRef makes a repeat of the last verb about a step harmless.
	operatorRef string
}

type step struct {
	StepState
	saga  *Saga
	after []int
	dirty bool
	// sent counts how often an agent may have got the step, and open has the copies to a stateless
	// one that may have had, or may yet have, an effect.
	sent  int
	open  copies
	link  link
	place place
}

func (s *Saga) wake(e *Engine) { e.advanceSaga(s) }

func (st *step) plan() *protocol.Step { return &st.saga.Plan[st.Index] }
func (st *step) isTwoPhase() bool     { return len(st.plan().Branches) > 0 }

func (st *step) set(state protocol.State) {
	st.State, st.dirty, st.saga.dirty = state, true, true
}

func (st *step) touch() { st.set(st.State) }

func newSaga(attempt string, start *SagaStart) (*Saga, error) {
	s := &Saga{SagaStart: start, attempt: attempt, steps: make([]step, len(start.Plan)), pivot: -1}
	edges, err := payload.Edges(nodesOf(start.Plan))
	if err != nil {
		return nil, err
	}
	for i, planned := range start.Plan {
		s.steps[i] = step{StepState: StepState{Index: i, State: protocol.StateWaiting}, saga: s, after: edges[i]}
		if planned.Pivot {
			s.pivot = i
		}
	}
	return s, nil
}

func nodesOf(plan []protocol.Step) []payload.Node {
	nodes := make([]payload.Node, len(plan))
	for i, planned := range plan {
		nodes[i] = payload.Node{Name: planned.Name, After: planned.After}
	}
	return nodes
}

func (e *Engine) submitSaga(c caller, digest string) error {
	work := c.Transaction
	if c.Resolver != "" {
		return errors.New("a saga has no last agent")
	}
	start := &SagaStart{ID: work.ID, Digest: digest, Plan: planOf(work), Options: work.Options, Job: c.Job, Started: e.now, Trace: c.Trace}
	s, err := newSaga(e.names.next(e.now), start)
	if err != nil {
		return err
	}
	if err := cmp.Or(e.checkSteps(s), e.admitAny(s.ID), e.checkJob(s.Job)); err != nil {
		return err
	}
	start.Uses = make([][]string, len(start.Plan))
	for i, planned := range start.Plan {
		start.Uses[i] = e.invocation(planned.Agent, planned.Op, planned.Args, nil).Uses
	}
	s.State = protocol.StateRunning
	e.insertSaga(s)
	e.joinJob(s)
	s.waiters.add(c)
	e.startSteps(s)
	s.gate = e.write(s.entry(true))
	e.advanceSaga(s)
	return nil
}

func planOf(work *protocol.Transaction) []protocol.Step {
	plan := slices.Clone(work.Steps)
	for i := range plan {
		plan[i].Name = work.StepName(i)
	}
	if len(work.Publish) == 0 {
		return plan
	}
	last := protocol.Step{Name: protocol.Publisher, Agent: protocol.Publisher, Op: publishOp, Args: encodeMessages(work.Publish)}
	for _, before := range plan {
		last.After = append(last.After, before.Name)
	}
	return append(plan, last)
}

// checkSteps checks the plan against the agents' declarations.
func (e *Engine) checkSteps(s *Saga) error {
	var order payload.Order
	if s.pivot >= 0 {
		var err error
		if order, err = payload.Sort(nodesOf(s.Plan)); err != nil {
			return err
		}
	}
	for i := range s.steps {
		st := &s.steps[i]
		compensable, err := e.checkStep(st)
		planned := st.plan()
		switch {
		case err != nil:
			return fmt.Errorf("step %q: %w", planned.Name, err)
		case compensable || planned.NoCompensation || planned.Agent == protocol.Publisher:
		case s.pivot < 0 || order.Before(i, s.pivot):
			return fmt.Errorf("step %q has no compensation: give it one, or say no_compensation, or make it the pivot or put it after that", planned.Name)
		}
	}
	return nil
}

func (e *Engine) checkStep(st *step) (compensable bool, err error) {
	planned := st.plan()
	switch {
	case planned.Name == protocol.Publisher:
		st.Stateless = true
		return false, nil
	case st.isTwoPhase():
		for _, branches := range [][]protocol.Branch{planned.Branches, planned.Undo} {
			if err := e.plan(&Tx{}, &protocol.Transaction{Branches: branches}, submission); err != nil {
				return false, err
			}
		}
		return len(planned.Undo) > 0, nil
	}
	a, operation, err := e.checkCall(protocol.Branch{Agent: planned.Agent, Op: planned.Op, Args: planned.Args})
	if err != nil {
		return false, err
	}
	st.Stateless, st.dirty = a.Stateless, a.Stateless
	return operation.Compensable, nil
}

// submission stands for the caller of a transaction that the engine starts by itself.
var submission = caller{Request: &protocol.Request{Verb: protocol.VerbSubmit}}

func (e *Engine) insertSaga(s *Saga) {
	e.sagas[s.attempt], e.sagaIDs[s.ID] = s, s
	for _, planned := range s.Plan {
		if a := e.agents[planned.Agent]; a != nil {
			a.newest = max(a.newest, s.attempt)
		}
	}
}

func (e *Engine) removeSaga(attempt string) {
	if s := e.sagas[attempt]; s != nil {
		delete(e.sagas, attempt)
		delete(e.sagaIDs, s.ID)
	}
}

func (e *Engine) sortedSagas() []*Saga {
	return slices.SortedFunc(maps.Values(e.sagas), func(a, b *Saga) int { return cmp.Compare(a.attempt, b.attempt) })
}

// entry makes the journal entry of the whole saga, or of what has changed.
func (s *Saga) entry(whole bool) *Entry {
	entry := &SagaEntry{Attempt: s.attempt, SagaCourse: s.SagaCourse, Events: s.unwritten}
	if whole {
		entry.Start, entry.Events = s.SagaStart, s.timeline.clone()
	}
	for i := range s.steps {
		st := &s.steps[i]
		if st.dirty || (whole && (st.State != protocol.StateWaiting || st.Stateless || st.Doubtful)) {
			entry.Steps = append(entry.Steps, st.StepState)
		}
		st.dirty = false
	}
	s.dirty, s.unwritten = false, nil
	return &Entry{Kind: EntrySaga, Saga: entry}
}

func (e *Engine) restoreSaga(entry *SagaEntry) error {
	s := e.sagas[entry.Attempt]
	if entry.Start != nil {
		var err error
		if s, err = newSaga(entry.Attempt, entry.Start); err != nil {
			return err
		}
		e.names.raise(attemptMillis(s.attempt) + 1)
		e.insertSaga(s)
	}
	if s == nil {
		// The replay began inside a checkpoint, which has the whole saga further on.
		return nil
	}
	s.SagaCourse = entry.SagaCourse
	for _, state := range entry.Steps {
		if state.Index < 0 || state.Index >= len(s.steps) {
			return fmt.Errorf("saga %s has no step %d", s.attempt, state.Index)
		}
		s.steps[state.Index].StepState = state
	}
	for _, event := range entry.Events {
		s.timeline.add(event)
	}
	e.countSagaCommit(s)
	return nil
}

func (e *Engine) joinJob(s *Saga) {
	if s.Job != nil && !s.Ended {
		e.job(s.Job.Name).sagas[s.attempt] = s.Job.Run
	}
}

func (e *Engine) recoverSaga(s *Saga) {
	e.joinJob(s)
	for i := range s.steps {
		if st := &s.steps[i]; st.State != protocol.StateWaiting {
			// The last owner may have sent it any number of times.
			st.sent, st.open.bits = 2, uncounted
		}
	}
	e.noteStep(s, nil, protocol.EventTakeover, "")
}

// noteStep adds an event of the saga, or of a step. The driver hears it with the next effects.
func (e *Engine) noteStep(s *Saga, st *step, kind protocol.EventKind, detail string) {
	event := protocol.Event{Micros: e.now.Sub(s.Started).Microseconds(), Kind: kind, Detail: clip(detail)}
	if st != nil {
		event.Step, event.Agent = st.plan().Name, st.plan().Agent
	}
	s.timeline.add(event)
	s.unwritten.add(event)
	s.untold = append(s.untold, event)
}

func (e *Engine) tell(s *Saga) {
	for _, event := range s.untold {
		note := &Note{}
		*note = Note{ID: s.ID, Attempt: s.attempt, Trace: s.Trace, Time: e.now, Event: event, Root: event.Kind == protocol.EventFinished}
		e.emit(s.gate, note)
	}
	s.untold = nil
}

func (e *Engine) sagaResult(s *Saga) protocol.Result {
	r := protocol.Result{
		ID: s.ID, Outcome: protocol.Pending, State: s.State, Reason: s.Reason, Attempt: s.attempt, Forgotten: s.Forgotten,
		Started: s.Started, TraceID: traceID(s.Trace), Steps: make([]protocol.StepResult, len(s.steps)),
	}
	switch s.State {
	case protocol.StateCompleted:
		r.Outcome, r.Finished, r.CommitID = protocol.Completed, true, s.Options.CommitID
	case protocol.StateCompensated:
		r.Outcome, r.Finished = protocol.Compensated, true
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
			r.Steps[i].Transaction = e.stepTransactionID(st)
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
