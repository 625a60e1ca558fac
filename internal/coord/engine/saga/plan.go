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
	edges, err := payload.Edges(nodesOf(start.Plan))
	if err != nil || len(start.Plan) == 0 {
		return nil, cmp.Or(err, errors.New("the saga has no steps"))
	}
	// The start may belong to an entry, which never changes.
	s := &Saga{m: m, k: m.k, size: emptySize, SagaStart: new(*start), attempt: attempt, pivot: -1}
	s.timer, s.Plan, s.Uses = m.k.NewTimer(s.advance), make([]protocol.Step, 0, len(start.Plan)), nil
	for i, planned := range start.Plan {
		var uses []string
		if i < len(start.Uses) {
			uses = start.Uses[i]
		}
		if st := s.grow(planned, uses); !s.hasFunction() {
			st.after = edges[i]
		}
	}
	return s, nil
}

// grow appends a step to the plan.
func (s *Saga) grow(planned protocol.Step, uses []string) *step {
	st := &step{StepState: format.StepState{Index: len(s.steps), State: protocol.StateWaiting}, saga: s, k: s.k}
	s.Plan, s.Uses, s.steps = append(s.Plan, planned), append(s.Uses, uses), append(s.steps, st)
	st.activate()
	s.size.add(&planned)
	s.k.NoteWork(planned.Agent, s.attempt)
	if planned.Pivot {
		s.pivot = st.Index
	}
	if f := &s.function; s.hasFunction() {
		if f.steps == nil {
			f.steps = map[string]*step{}
		}
		f.steps[keyOf(planned.Name)], f.planBytes = st, f.planBytes+encodedSize(&planned)
	}
	return st
}

func (s *Saga) usesOf(planned protocol.Step) []string {
	return s.k.Invocation(planned.Agent, planned.Op, planned.Args, nil).Uses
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
	start := &format.SagaStart{ID: work.ID, Digest: digest, Plan: planOf(work), Options: work.Options, Job: c.Job, Started: m.k.Now.Add(m.ahead), Trace: c.Trace, Root: c.Root}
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
	s.waiters.Add(c)
	s.begin()
	s.advance()
	return nil
}

// begin journals a new saga, with the start of its first steps.
func (s *Saga) begin() {
	for i, planned := range s.Plan {
		s.Uses[i] = s.usesOf(planned)
	}
	s.State = protocol.StateRunning
	s.insert()
	s.m.jobs.Join(s.Job, s.attempt, s)
	s.startSteps()
	s.gate = s.k.Write(s.entry(true))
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
	if f := work.Function; f != nil {
		return []protocol.Step{f.As(protocol.FunctionStep)}
	}
	plan := slices.Clone(work.Steps)
	for i := range plan {
		plan[i].Name = work.StepName(i)
	}
	if len(work.Publish) == 0 {
		return plan
	}
	last := publishing(work.Publish)
	for _, before := range plan {
		last.After = append(last.After, before.Name)
	}
	return append(plan, last)
}

func publishing(messages []protocol.Message) protocol.Step {
	return protocol.Step{Name: protocol.Publisher, Agent: protocol.Publisher, Op: format.PublishOp, Args: format.EncodeMessages(messages)}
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
	for i, st := range s.steps {
		planned := st.plan()
		stateless, compensable, err := s.m.checkStep(planned)
		switch st.Stateless = stateless; {
		case err != nil && st.isFunction():
			return err
		case err != nil:
			return fmt.Errorf("step %q: %w", planned.Name, err)
		case compensable || planned.NoCompensation || planned.Agent == protocol.Publisher:
		case s.pivot < 0 || order.Before(i, s.pivot):
			return errors.New(lacksCompensation(planned.Name))
		}
	}
	return s.checkEncoded()
}

func lacksCompensation(step string) string {
	return fmt.Sprintf("step %q has no compensation: give it one, or say no_compensation, or make it the pivot or put it after that", step)
}

func (m *Machine) checkStep(planned *protocol.Step) (stateless, compensable bool, err error) {
	switch calls := callsOf(planned); {
	case planned.Name == protocol.Publisher:
		return true, false, nil
	case len(calls) == 0:
		return false, true, nil
	case planned.Function != nil, planned.Name == protocol.FunctionStep:
		return false, true, m.k.CheckFunction(calls[0])
	case planned.Agent != "":
		a, operation, err := m.k.CheckCall(calls[0])
		return err == nil && a.Stateless, operation.Compensable, err
	}
	for _, branches := range [][]protocol.Branch{planned.Branches, planned.Undo} {
		if err := m.transactions.Check(&protocol.Transaction{Branches: branches}); err != nil {
			return false, false, err
		}
	}
	return false, len(planned.Undo) > 0, nil
}
