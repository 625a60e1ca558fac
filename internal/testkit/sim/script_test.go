package sim

import (
	"context"
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// player carries out a script, and writes down what happens.
type player struct {
	*world
	out strings.Builder
	// attempts has the names in the order in which they appeared, and functions those that belong to a function's saga.
	attempts  []string
	functions map[string]bool
	// losing has the records to lose.
	losing []string
	// backup is the copy of the journal, and job the run that is open.
	backup journal
	job    *protocol.JobRun
	// id is that of the latest work, of which the verbs speak.
	id string
}

func play(t *testing.T, text string) string {
	p := &player{
		world:     &world{random: rand.New(rand.NewPCG(1, 0)), marks: Marks{}, weather: weather{forcing: true}},
		functions: map[string]bool{},
	}
	p.script = p
	p.populate()
	p.addOutsideAgent()
	p.runUntil(linkTimeout / 4)
	p.out.Reset()
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, " ") {
			continue
		}
		p.out.WriteString(line)
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			end := p.now + p.obey(words[0], words[1:])
			p.runUntil(end)
			p.now = end
		}
	}
	p.stop()
	if p.failure != nil {
		t.Error(p.failure)
	}
	return p.out.String()
}

// obey starts a command, and returns the time that the command has to play out.
func (p *player) obey(command string, words []string) time.Duration {
	switch command {
	case "commit", "saga", "function":
		p.submit(command, words)
	case "job":
		p.obeyJob(words[0])
	case "signal":
		p.request(protocol.Request{Verb: protocol.VerbSignal, ID: p.id, Signal: words[0]})
	case "force":
		p.request(protocol.Request{Verb: protocol.VerbForce, ID: p.id, Outcome: protocol.Outcome(words[0])})
	case "forget":
		p.request(protocol.Request{Verb: protocol.VerbForget, ID: p.id})
	case "accept":
		p.request(protocol.Request{Verb: protocol.VerbAcceptJournal})
	case "lose":
		p.losing = append(p.losing, strings.Join(words, " "))
		return 0
	case "takeover":
		p.owners()[0].crash()
		p.startCoordinator()
	case "backup":
		p.backup = append(journal{}, p.journal...)
		return 0
	case "restore":
		p.restore(p.backup)
	case "wait":
		return p.duration(words[0])
	default:
		p.fail("there is no command %q", command)
	}
	return linkTimeout / 3
}

func (p *player) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil {
		p.fail("%v", err)
	}
	return d
}

func (p *player) request(request protocol.Request) {
	p.spawn(func(caller *process) { caller.call(&request) })
}

func (p *player) obeyJob(verb string) {
	if verb == "end" {
		p.request(protocol.Request{Verb: protocol.VerbJobEnd, Job: p.job, JobOp: &protocol.JobRequest{}})
		return
	}
	p.spawn(func(caller *process) {
		if status := p.openJob(caller, "j", protocol.JobOptions{Lease: protocol.Duration(2 * linkTimeout)}); status != nil {
			p.job = &protocol.JobRun{Name: status.Name, Run: status.Run, Place: protocol.Place{Number: status.Progress.Settled}}
		}
	})
}

func (p *player) submit(command string, words []string) {
	request := protocol.Request{Verb: protocol.VerbSubmit}
	if p.job != nil {
		// The work is the job's next row.
		p.job.Place = protocol.Place{Number: p.job.Number + 1, Settled: p.job.Number}
		request.Job = new(*p.job)
	}
	p.id += "t"
	tx := &protocol.Transaction{ID: p.id}
	for _, word := range words {
		if command != "commit" {
			tx.Steps = append(tx.Steps, p.step(word))
			continue
		}
		tx.Branches = append(tx.Branches, p.call(word))
		if name, isLast := strings.CutSuffix(word, ":last"); isLast {
			tx.LastAgent = name
		}
	}
	if command == "function" {
		tx.Function, tx.Steps = p.inTurn(tx.Steps), nil
	}
	request.Transaction = tx
	p.request(request)
}

func (p *player) call(word string) protocol.Branch {
	name, kind, _ := strings.Cut(word, ":")
	e := p.newEffect(p.agent(name), "write")
	e.reads, e.refuses = kind == "reads", kind == "refuses"
	if below, calls := strings.CutPrefix(kind, "calls-"); calls {
		e.below = []*effect{p.newEffect(p.agent(below), "write")}
	}
	return e.call()
}

func (p *player) step(word string) protocol.Step {
	switch name, rest, _ := strings.Cut(word, ":"); name {
	case "signal":
		return protocol.Step{Name: rest, Signal: rest}
	case "sleep":
		return protocol.Step{Name: name, Sleep: protocol.Duration(p.duration(rest))}
	case "child":
		return protocol.Step{Name: name, Function: p.inTurn([]protocol.Step{p.step(rest)})}
	default:
		return p.call(word).As("at-" + name)
	}
}

// inTurn defines a function that runs the steps one after another, and returns the first error.
func (p *player) inTurn(steps []protocol.Step) *protocol.Branch {
	return p.define(func(f *flow.Run, _ *replica) error {
		for _, step := range steps {
			if _, err := start(f, step)(); err != nil {
				return err
			}
		}
		return nil
	})
}

// addOutsideAgent adds the agent d, which keeps nothing, as one in front of an outside service does.
func (p *player) addOutsideAgent() {
	a := p.newAgent("d")
	a.declaration.Stateless, a.declaration.CanPrepare, a.declaration.Database = true, false, ""
	r := a.replicas[0]
	r.worker.Resource, r.worker.Traits = stateless{external.New(0)}, resource.Traits{Stateless: true}
	r.worker.Operation = func(string) (work.Operation[*memory.Tx], bool) {
		return work.Operation[*memory.Tx]{
			Run: func(_ context.Context, _ *memory.Tx, args json.RawMessage) (json.RawMessage, error) {
				if p.effectOf(args).refuses {
					return nil, &work.Refusal{Code: protocol.ReasonRefused, Message: "no"}
				}
				return json.RawMessage("0"), nil
			},
			Compensate: func(context.Context, *memory.Tx, json.RawMessage, json.RawMessage) error { return nil },
		}, true
	}
	p.agents = append(p.agents, a)
}

// stateless gives package external's resource the type of transaction that the simulator's agents have.
type stateless struct {
	resource.Resource[external.NoTx]
}

type statelessSession struct {
	resource.Session[external.NoTx]
}

func (s stateless) Begin(ctx context.Context, claim resource.Claim) (resource.Session[*memory.Tx], error) {
	session, err := s.Resource.Begin(ctx, claim)
	return statelessSession{session}, err
}

func (statelessSession) Tx() *memory.Tx { return nil }
