package saga

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func (m *Machine) newSaga(attempt string, start *format.SagaStart) (*Saga, error) {
	s := &Saga{m: m, k: m.k, size: sizeOf(start), SagaStart: start, attempt: attempt, steps: make([]step, len(start.Plan)), pivot: -1}
	s.timer = m.k.NewTimer(s.advance)
	edges, err := payload.Edges(nodesOf(start.Plan))
	if err != nil {
		return nil, err
	}
	for i, planned := range start.Plan {
		s.steps[i] = step{StepState: format.StepState{Index: i, State: protocol.StateWaiting}, saga: s, k: m.k, after: edges[i]}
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

// Submit starts a saga whose id is free.
func (m *Machine) Submit(c kernel.Caller, digest string) error {
	work := c.Transaction
	if c.Resolver != "" {
		return errors.New("a saga has no last agent")
	}
	start := &format.SagaStart{ID: work.ID, Digest: digest, Plan: planOf(work), Options: work.Options, Job: c.Job, Started: m.k.Now, Trace: c.Trace, Root: c.Root}
	s, err := m.newSaga(m.k.NewAttempt(), start)
	if err != nil {
		return err
	}
	if err := cmp.Or(m.k.CheckNotRetired(work), s.checkSteps(), m.jobs.Check(s.Job)); err != nil {
		return err
	}
	if err := s.admit(); err != nil {
		return err
	}
	start.Uses = make([][]string, len(start.Plan))
	for i, planned := range start.Plan {
		start.Uses[i] = m.k.Invocation(planned.Agent, planned.Op, planned.Args, nil).Uses
	}
	s.State = protocol.StateRunning
	s.insert()
	m.jobs.Join(s.Job, s.attempt, s)
	s.waiters.Add(c)
	s.startSteps()
	s.gate = m.k.Write(s.entry(true))
	s.advance()
	return nil
}

// Join adds a caller to the saga that runs under its id.
func (s *Saga) Join(c kernel.Caller, digest string) error {
	if s.Digest != digest {
		return kernel.ReusedID(s.ID)
	}
	s.waiters.Add(c)
	s.advance()
	return nil
}

// Check gives the error with which Submit would refuse the work for its content.
func (m *Machine) Check(work *protocol.Transaction) error {
	draft, err := m.newSaga("", &format.SagaStart{Plan: planOf(work)})
	if err != nil {
		return err
	}
	return draft.checkSteps()
}

func planOf(work *protocol.Transaction) []protocol.Step {
	plan := slices.Clone(work.Steps)
	for i := range plan {
		plan[i].Name = work.StepName(i)
	}
	if len(work.Publish) == 0 {
		return plan
	}
	last := protocol.Step{Name: protocol.Publisher, Agent: protocol.Publisher, Op: format.PublishOp, Args: format.EncodeMessages(work.Publish)}
	for _, before := range plan {
		last.After = append(last.After, before.Name)
	}
	return append(plan, last)
}

// checkSteps checks the plan against the agents' declarations.
func (s *Saga) checkSteps() error {
	var order payload.Order
	if s.pivot >= 0 {
		var err error
		if order, err = payload.Sort(nodesOf(s.Plan)); err != nil {
			return err
		}
	}
	for i := range s.steps {
		st := &s.steps[i]
		compensable, err := st.check()
		planned := st.plan()
		switch {
		case err != nil:
			return fmt.Errorf("step %q: %w", planned.Name, err)
		case compensable || planned.NoCompensation || planned.Agent == protocol.Publisher:
		case s.pivot < 0 || order.Before(i, s.pivot):
			return fmt.Errorf("step %q has no compensation: give it one, or say no_compensation, or make it the pivot or put it after that", planned.Name)
		}
	}
	return s.checkEncoded()
}

func (st *step) check() (compensable bool, err error) {
	planned := st.plan()
	switch {
	case planned.Name == protocol.Publisher:
		st.Stateless = true
		return false, nil
	case st.isTwoPhase():
		for _, branches := range [][]protocol.Branch{planned.Branches, planned.Undo} {
			if err := st.saga.m.transactions.Check(&protocol.Transaction{Branches: branches}); err != nil {
				return false, err
			}
		}
		return len(planned.Undo) > 0, nil
	}
	a, operation, err := st.k.CheckCall(protocol.Branch{Agent: planned.Agent, Op: planned.Op, Args: planned.Args})
	if err != nil {
		return false, err
	}
	st.Stateless, st.dirty = a.Stateless, a.Stateless
	return operation.Compensable, nil
}
