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

// Submit starts a saga whose id is free.
func (m *Machine) Submit(c kernel.Caller, digest string) error {
	work := c.Transaction
	if c.Resolver != "" {
		return errors.New("a saga has no last agent")
	}
	s, err := m.newSaga(m.k.NewAttempt(), &format.SagaStart{
		ID: work.ID, Digest: digest, Plan: planOf(work), Options: work.Options, Job: c.Job,
		Started: m.k.Now.Add(m.ahead), Trace: c.Trace, Root: c.Root,
	})
	if err != nil {
		return err
	}
	if err := cmp.Or(m.k.CheckNotRetired(work), s.checkPlan(), m.jobs.Check(s.Job)); err != nil {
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

// Join adds a caller who submits the same work again to the saga's waiters.
func (s *Saga) Join(c kernel.Caller, digest string) error {
	if s.Digest != digest {
		return kernel.ReusedID(s.ID)
	}
	s.waiters.Add(c)
	s.advance()
	return nil
}

// Check returns the error with which Submit would refuse the work for its content.
func (m *Machine) Check(work *protocol.Transaction) error {
	draft, err := m.newSaga("", &format.SagaStart{Plan: planOf(work)})
	if err != nil {
		return err
	}
	return draft.checkPlan()
}

// begin journals a new saga, together with the start of its first steps.
func (s *Saga) begin() {
	for i, planned := range s.Plan {
		s.Uses[i] = s.usesOf(planned)
	}
	s.State = protocol.StateRunning
	s.m.insert(s)
	s.m.jobs.Join(s.Job, s.attempt, s)
	s.startSteps()
	s.gate = s.k.Write(s.snapshot())
}

// planOf returns the plan as the journal has it. That is the function alone, or the named steps and then the messages.
func planOf(work *protocol.Transaction) []protocol.Step {
	if work.Function != nil {
		return []protocol.Step{work.Function.As(protocol.FunctionStep)}
	}
	plan := slices.Clone(work.Steps)
	for i := range plan {
		plan[i].Name = work.StepName(i)
	}
	if len(work.Publish) == 0 {
		return plan
	}
	last := planMessages(work.Publish)
	for _, before := range plan {
		last.After = append(last.After, before.Name)
	}
	return append(plan, last)
}

// newSaga makes a saga that is not yet in the machine.
func (m *Machine) newSaga(attempt string, start *format.SagaStart) (*Saga, error) {
	if len(start.Plan) == 0 {
		return nil, errors.New("the saga has no steps")
	}
	// The start is copied, since it may belong to an entry, and entries never change.
	s := &Saga{m: m, k: m.k, attempt: attempt, SagaStart: new(*start), size: emptySize}
	s.timer = m.k.NewTimer(s.advance)
	s.Plan, s.Uses = make([]protocol.Step, 0, len(start.Plan)), nil
	for i, planned := range start.Plan {
		var uses []string
		if i < len(start.Uses) {
			uses = start.Uses[i]
		}
		if i == 0 && planned.Name == protocol.FunctionStep {
			s.addFunction(planned, uses)
		} else {
			s.addStep(planned, uses)
		}
	}
	if s.function != nil {
		return s, nil
	}
	edges, err := payload.Edges(nodesOf(s.Plan))
	for i, indexes := range edges {
		for _, before := range indexes {
			s.steps[i].after = append(s.steps[i].after, s.steps[before])
		}
	}
	return s, err
}

// extendPlan appends to the plan, and returns the task that waits to carry out the new item.
func (s *Saga) extendPlan(planned protocol.Step, uses []string, calls []protocol.Branch) task {
	s.Plan, s.Uses = append(s.Plan, planned), append(s.Uses, uses)
	s.size.add(&planned, calls)
	s.k.NoteWork(planned.Agent, s.attempt)
	return task{StepState: format.StepState{Index: len(s.Plan) - 1, State: protocol.StateWaiting}, saga: s, k: s.k}
}

func (s *Saga) addFunction(planned protocol.Step, uses []string) {
	s.function = &function{
		task:       s.extendPlan(planned, uses, []protocol.Branch{callIn(&planned)}),
		stepsByKey: map[string]*step{}, planBytes: encodedSize(&planned),
	}
}

func (s *Saga) addStep(planned protocol.Step, uses []string) *step {
	kind := kindOf(&planned, false)
	st := &step{task: s.extendPlan(planned, uses, kind.calls(&planned)), kind: kind}
	s.steps = append(s.steps, st)
	st.activate()
	if planned.Pivot {
		s.pivot = st
	}
	if kind == (messages{}) {
		s.messages = st
	}
	if f := s.function; f != nil {
		f.stepsByKey[keyOf(planned.Name)] = st
		f.planBytes += encodedSize(&planned)
	}
	return st
}

// taskNamed returns the step or the function with the name, or nil.
func (s *Saga) taskNamed(name string) *task {
	return s.taskAt(slices.IndexFunc(s.Plan, func(planned protocol.Step) bool { return planned.Name == name }))
}

// usesOf returns the names of the arguments that a replica must know in order to take the step.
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

// isStateless reports whether the step's agent keeps no markers. A step journals that, as the declaration may change.
func (m *Machine) isStateless(planned *protocol.Step) bool {
	agent := m.k.Agent(planned.Agent)
	return planned.Agent == protocol.Publisher || (agent != nil && agent.Stateless)
}

// checkPlan checks a new saga against the agents' declarations, from which each step also takes its kind.
func (s *Saga) checkPlan() error {
	if s.function != nil {
		return cmp.Or(s.k.CheckFunction(callIn(s.function.plan())), s.checkEncoded())
	}
	var order payload.Order
	if s.pivot != nil {
		var err error
		if order, err = payload.Sort(nodesOf(s.Plan)); err != nil {
			return err
		}
	}
	for _, st := range s.steps {
		planned := st.plan()
		st.Stateless = s.m.isStateless(planned)
		st.setKind()
		compensable, err := st.kind.check(s.m, planned)
		if err != nil {
			return fmt.Errorf("step %q: %w", planned.Name, err)
		}
		mayBeUndone := s.pivot == nil || order.Before(st.Index, s.pivot.Index)
		if mayBeUndone && !compensable && !planned.NoCompensation {
			return errors.New(lacksCompensation(planned.Name))
		}
	}
	return s.checkEncoded()
}

func lacksCompensation(step string) string {
	return fmt.Sprintf("step %q has no compensation: give it one, or say no_compensation, or make it the pivot or put it after that", step)
}
