package enginetest

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// The agents. DB and OtherDB keep markers, API stands for an outside service, and Host runs the functions.
const (
	DB      = "db"
	OtherDB = "other-db"
	API     = "api"
	Host    = "host"
)

type agents struct {
	all []*agent
	operations
}

// agent has one replica.
type agent struct {
	declaration protocol.Declaration
	machine     *branch.Machine
	do          func(context.Context, *protocol.Record) branch.Report
	// stream has the records that wait for an agent that is away.
	away   bool
	stream []*kernel.Send
}

func (a *agent) replicas() []string {
	if a.away {
		return nil
	}
	return []string{a.declaration.Name}
}

func (s *Shard) startAgents() {
	s.operations = newOperations()
	for _, name := range []string{DB, OtherDB} {
		store := memory.NewStore()
		s.stores = append(s.stores, store)
		addAgent(s, name, memory.New(store), func(ctx context.Context, tx *memory.Tx, name string, by int64) error {
			// Nothing else runs meanwhile, so a lock is not waited for. It is an outage, which the engine retries after a delay.
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			if _, err := tx.Add(ctx, name, by); err != nil {
				return errOutage
			}
			return nil
		})
	}
	for _, name := range []string{API, Host} {
		addAgent(s, name, external.New(0), s.changeOutside)
	}
}

func addAgent[Tx any](s *Shard, name string, res resource.Resource[Tx], change func(context.Context, Tx, string, int64) error) {
	owner := resource.Owner{Agent: name}
	traits, err := res.Open(s.t.Context(), owner)
	s.check(err)
	operations, declared := operationsWith(&s.operations, change), map[string]protocol.Operation{}
	for op, operation := range operations {
		declared[op] = protocol.Operation{Compensable: operation.Compensate != nil, Function: operation.Function != nil}
	}
	find := func(op string) (work.Operation[Tx], bool) { return operations[op], true }
	worker := &work.Worker[Tx]{Resource: res, Traits: traits, Owner: owner, Operation: find, Replica: name}
	s.t.Cleanup(worker.EndRuns)
	s.all = append(s.all, &agent{
		declaration: protocol.Declaration{Name: name, CanPrepare: traits.CanPrepare, Stateless: traits.Stateless, Operations: declared},
		machine:     branch.New(name, LinkTimeout), do: worker.Do,
	})
}

func (s *Shard) agent(name string) *agent {
	return s.all[slices.IndexFunc(s.all, func(a *agent) bool { return a.declaration.Name == name })]
}

// Away takes an agent offline. The records that it is sent wait in its stream.
func (s *Shard) Away(name string) {
	a := s.agent(name)
	a.away = true
	s.announce(a)
	s.Settle()
}

// Back brings an agent online. It reads its stream first.
func (s *Shard) Back(name string) {
	a := s.agent(name)
	waiting := a.stream
	a.away, a.stream = false, nil
	s.announce(a)
	for _, send := range waiting {
		s.deliver(send)
	}
	s.Pass(LinkTimeout / 4)
}

func (s *Shard) announce(a *agent) {
	name := a.declaration.Name
	s.Engine.SetAgent(s.Now, a.declaration, a.replicas())
	if !a.away {
		s.Engine.Witness(s.Now, name, a.machine.Seen())
		s.Engine.Heard(s.Now, name)
	}
}

// resync has each agent that is online ask about its prepared branches.
func (s *Shard) resync() {
	for _, a := range s.all {
		if !a.away {
			a.machine.Hurry(s.Now)
			a.machine.Tick(s.Now)
			s.serve(a, false)
		}
	}
	s.Settle()
}

func (s *Shard) deliver(send *kernel.Send) {
	request := &send.Record
	s.Sent = append(s.Sent, *send)
	name := send.Step
	if name == "" && len(request.Calls) > 0 {
		name = nameIn(request.Calls[0].Args)
	}
	if s.scripts[name] == LosesRequests {
		return
	}
	if send.Agent == protocol.Publisher {
		s.publish(request)
		return
	}
	a := s.agent(send.Agent)
	if a.away {
		a.stream = append(a.stream, send)
		return
	}
	a.machine.Receive(s.Now, request)
	s.serve(a, s.scripts[name] == LosesAnswers)
}

// serve runs the agent's tasks, and gives the engine the agent's records unless they are to be lost.
func (s *Shard) serve(a *agent, lose bool) {
	for {
		out := a.machine.Take()
		tasks, answers := slices.Clone(out.Start), slices.Clone(out.Send)
		if len(tasks)+len(answers) == 0 {
			return
		}
		for _, task := range tasks {
			a.machine.Done(s.Now, task.BranchKey, a.do(s.t.Context(), task))
		}
		for _, answer := range answers {
			if !lose {
				s.Engine.Receive(s.Now, a.declaration.Name, &answer)
			}
		}
	}
}

// publish plays [protocol.Publisher]. Each message's subject is the name of an effect.
func (s *Shard) publish(request *protocol.Record) {
	messages, err := format.Messages(request)
	s.check(err)
	for _, message := range messages {
		s.outside[message.Subject] = 1
		s.log = append(s.log, "+"+message.Subject)
	}
	s.Engine.Receive(s.Now, protocol.Publisher, &protocol.Record{
		Kind: protocol.KindAck, BranchKey: request.BranchKey, Answers: request.Kind, Outcome: protocol.Committed, Copies: request.Copies,
	})
}

func nameIn(args json.RawMessage) string {
	var work Work
	_ = json.Unmarshal(args, &work)
	return work.Name
}
