package sim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// story is one piece of work with its initiator.
type story struct {
	id        string
	effects   []*effect
	initiator *process
	// mortal initiators may be killed.
	mortal   bool
	messages bool
	saga     bool
	pivot    *effect
	// steps has the effects of each step of a saga.
	steps   [][]*effect
	signals []protocol.Request
	// told is the final outcome that the initiator was told, if any, and values the run that it was
	// told of for each effect.
	told   protocol.Outcome
	values map[*effect]json.RawMessage
	// accepted says that the work was acknowledged as started, so it must get an outcome.
	accepted bool
}

func (w *world) newStory() *story {
	s := &story{id: "t" + strconv.Itoa(len(w.stories)), mortal: true, values: map[*effect]json.RawMessage{}}
	w.stories = append(w.stories, s)
	return s
}

func (w *world) tell() {
	s := w.newStory()
	tell := pick(w, w.submission, w.submission, w.tree, w.dialogue, w.ownTransaction, w.managed, w.saga, w.saga, w.batch)
	if (w.lasting && len(w.stories) == 1) || (w.batching && w.chance(0.8)) {
		tell = w.saga
	} else if w.forgets() {
		// Managers, jobs and an initiator's own transaction rely on the journal's memory.
		tell = pick(w, w.submission, w.tree, w.dialogue, w.saga, w.saga)
	}
	s.initiator = w.spawn(func(p *process) {
		if p.sleep(w.upTo(pick(w, time.Second/4, 3*time.Second))) {
			tell(p, s)
		}
	})
}

func (w *world) options() protocol.Options {
	return protocol.Options{
		Timeout:        protocol.Duration(pick(w, linkTimeout/2, 3*linkTimeout, 60*linkTimeout)),
		WaitForOutcome: pick(w, protocol.WaitYes, protocol.WaitNo),
		BothWaves:      w.chance(0.1),
		AcceptReliable: w.chance(0.1),
	}
}

// someEffects gives one to three effects, on the first so many agents.
func (w *world) someEffects(s *story, agents int) []*effect {
	effects := make([]*effect, 1+w.random.IntN(3))
	for i := range effects {
		effects[i] = w.newEffect(pick(w, w.agents[:agents]...), pick(w, "write", "write", "try"))
		effects[i].fickle = effects[i].op == "write" && w.chance(0.2)
	}
	s.effects = append(s.effects, effects...)
	return effects
}

func callsOf(effects []*effect) []protocol.Branch {
	calls := make([]protocol.Branch, len(effects))
	for i, e := range effects {
		calls[i] = e.call()
	}
	return calls
}

func (w *world) transaction(s *story, effects []*effect) *protocol.Transaction {
	tx := &protocol.Transaction{ID: s.id, Branches: callsOf(effects), Options: w.options()}
	s.messages = w.chance(0.25)
	if s.messages {
		tx.Publish = []protocol.Message{{Subject: s.id}}
	}
	return tx
}

// submit runs a transaction as Submit does, or as Start and Await do.
func (w *world) submit(p *process, s *story, tx *protocol.Transaction, effects []*effect) {
	// A twin whose first copy comes after the id is forgotten would rightly run again.
	if w.chance(0.2) && !w.forgets() {
		w.spawn(func(twin *process) {
			twin.sleep(w.upTo(4 * time.Second))
			w.hear(s, effects, twin.call(&protocol.Request{Verb: protocol.VerbSubmit, Transaction: tx}))
		})
	}
	request := &protocol.Request{Verb: protocol.VerbSubmit, Transaction: tx, Detach: w.chance(0.3)}
	response := p.call(request)
	if request.Detach && response.Error == nil {
		s.accepted = true
		response = p.call(&protocol.Request{Verb: protocol.VerbAwait, ID: s.id})
	}
	if response.Error != nil && !p.dead && !w.forgets() {
		w.fail("%s was refused: %v", s.id, response.Error)
	}
	w.hear(s, effects, response)
}

func (w *world) submission(p *process, s *story) {
	effects := w.someEffects(s, 3)
	tx := w.transaction(s, effects)
	if !slices.ContainsFunc(effects, func(e *effect) bool { return e.agent.name == "c" }) {
		tx.LastAgent = pick(w, "", protocol.NoLastAgent, effects[0].agent.name)
	}
	w.submit(p, s, tx, effects)
}

// tree has one agent call another, which may call the third. Half the time the first is the last
// agent, and then may pass the decision on.
func (w *world) tree(p *process, s *story) {
	middle, lower := w.newEffect(w.agents[0], "write"), w.newEffect(w.agents[1], "write")
	last := w.chance(0.5)
	leaf := w.newEffect(w.agents[2], "try")
	middle.below = []*effect{lower}
	if last && w.chance(0.5) {
		leaf.op, middle.below = "write", append(middle.below, leaf)
	} else {
		lower.below = []*effect{leaf}
	}
	// The branch beside it is at the lower agent, where it must not wait for its own subtree.
	beside := w.newEffect(w.agents[1], "write")
	beside.hot = false
	s.effects = []*effect{middle, lower, leaf, beside}
	top := []*effect{middle, beside}
	tx := w.transaction(s, top)
	if last {
		tx.LastAgent = middle.agent.name
	}
	w.submit(p, s, tx, top)
}

// converse makes the calls of a conversation, and reports whether they all succeeded.
func (w *world) converse(p *process, s *story, v *conversation, request *protocol.Request, agents int) bool {
	effects := w.someEffects(s, agents)
	if v.begin(request, w.options()) != nil {
		return false
	}
	for _, e := range effects {
		value, err := v.call(e)
		s.values[e] = value
		if err != nil || !p.sleep(w.latency()) {
			response, _ := v.send(&protocol.Request{Verb: protocol.VerbRollback})
			w.hear(s, nil, response)
			return false
		}
	}
	return true
}

func (w *world) dialogue(p *process, s *story) {
	v := &conversation{world: w, id: s.id}
	if w.converse(p, s, v, &protocol.Request{}, 3) {
		response, _ := v.send(&protocol.Request{Verb: pick(w, protocol.VerbCommit, protocol.VerbCommit, protocol.VerbRollback)})
		w.hear(s, nil, response)
	}
}

// managed is an outside manager, which never dies for good.
func (w *world) managed(p *process, s *story) {
	s.mortal = false
	v := &conversation{world: w, id: s.id}
	if !w.converse(p, s, v, &protocol.Request{Managed: true}, 2) {
		return
	}
	if _, err := v.send(&protocol.Request{Verb: protocol.VerbIdle}); err != nil {
		return
	}
	v.attempt = ""
	vote, err := v.send(&protocol.Request{Verb: protocol.VerbPrepare})
	if err != nil || (vote.Result.State != protocol.StatePrepared && vote.Result.Forced == nil) {
		w.hear(s, nil, vote)
		return
	}
	p.sleep(w.upTo(3 * linkTimeout))
	verb := pick(w, protocol.VerbCommit, protocol.VerbRollback)
	response, err := v.send(&protocol.Request{Verb: verb})
	if !w.forcing && (err != nil || (response.Result.Outcome == protocol.Committed) != (verb == protocol.VerbCommit)) {
		w.fail("%s voted yes, and then did not follow its manager's %s: %v", s.id, verb, err)
	}
	w.hear(s, nil, response)
}

// ownTransaction is Client.SubmitWith, on the database of the agent that cannot prepare.
func (w *world) ownTransaction(p *process, s *story) {
	effects, own := w.someEffects(s, 2), w.newEffect(w.agents[2], "write")
	s.effects = append(s.effects, own)
	request := &protocol.Request{Verb: protocol.VerbSubmit, Transaction: w.transaction(s, effects), Resolver: own.agent.name}
	response := p.call(request)
	if response.Handoff != nil {
		outcome := w.decideLocally(own, *response.Handoff)
		response = p.call(&protocol.Request{
			Verb: protocol.VerbReport, Ref: request.Ref, ID: s.id, Attempt: response.Handoff.Attempt, Outcome: outcome,
		})
	}
	w.hear(s, effects, response)
}

func (w *world) decideLocally(own *effect, key protocol.BranchKey) protocol.Outcome {
	ctx := context.Background()
	connection, _ := own.agent.open()
	local, err := connection.Begin(ctx, resource.Claim{Key: key})
	if err != nil {
		return protocol.RolledBack
	}
	if own.agent.add(local.Tx(), own.name+done, 1) != nil {
		local.Rollback(ctx)
		return protocol.RolledBack
	}
	if local.Commit(ctx, resource.Marker{State: resource.StateCommitted}) != nil {
		return protocol.Unknown
	}
	return protocol.Committed
}

func (w *world) saga(p *process, s *story) {
	s.saga = true
	tx := w.transaction(s, nil)
	tx.Timeout = protocol.Duration(pick(w, 0, 0, w.upTo(3*linkTimeout)))
	count, pivot := 1+w.random.IntN(4), w.random.IntN(8)
	groups := make([][]*effect, count)
	for i := range count {
		e := w.newEffect(pick(w, w.agents...), "write")
		if w.batching {
			e.agent = w.agents[0]
		}
		step := e.call().As("s" + strconv.Itoa(i))
		groups[i], e.stubborn = []*effect{e}, w.mending && w.chance(0.5)
		switch kind := w.random.IntN(10); {
		case kind == 0 && i != pivot:
			e.keep, step.NoCompensation = true, true
		case w.lasting && kind <= 2 && i < pivot:
			e.later = true
		case kind == 1 && pivot >= count:
			e.later, step.Timeout = true, protocol.Duration(5*linkTimeout)
		case kind <= 3:
			groups[i] = append(groups[i], w.newEffect(pick(w, w.agents[:2]...), "write"))
			step = protocol.Step{Name: step.Name, Branches: callsOf(groups[i])}
			for _, e := range groups[i] {
				step.Undo = append(step.Undo, w.undoing(e).call())
			}
		}
		step.Retry = protocol.Retry{Tries: pick(w, 1, 3, 0), Max: protocol.Duration(linkTimeout)}
		step.Pivot = i == pivot
		if step.Pivot {
			s.pivot = e
		}
		if pivot >= count && i > 0 && w.chance(0.4) {
			step.After = []string{}
		} else if i > 0 {
			for _, before := range groups[i-1] {
				before.dependents = groups[i]
			}
		}
		s.steps = append(s.steps, groups[i])
		tx.Steps, s.effects = append(tx.Steps, step), append(s.effects, groups[i]...)
	}
	tx.Steps = w.addWaits(s, tx.Steps)
	if w.chance(0.4) {
		w.asFunction(s, tx)
	}
	if w.mending {
		w.spawn(func(p *process) { pick(w, w.mendByHand, w.endByHand)(p, s) })
	}
	if w.chance(0.3) || (w.mending && w.chance(0.7)) {
		w.spawn(func(p *process) {
			p.sleep(w.upTo(pick(w, linkTimeout/5, 2*linkTimeout)))
			p.call(&protocol.Request{Verb: protocol.VerbCancel, ID: s.id})
		})
	}
	w.submit(p, s, tx, nil)
}

// batch runs rows in a job, and is replaced by a second run while it may still be going. The second
// gives its rows new ids, so only the fence and the job's progress keep a row from being done twice.
func (w *world) batch(p *process, first *story) {
	rows := []*story{first, w.newStory(), w.newStory()}
	for _, row := range rows {
		row.mortal = false
		w.someEffects(row, 3)
	}
	options := protocol.JobOptions{Lease: protocol.Duration(pick(w, linkTimeout/2, 5*linkTimeout))}
	run := func(p *process, name string) {
		job := w.openJob(p, first.id, options)
		for i, row := range rows {
			number := uint64(i + 1)
			if job == nil || number <= job.Progress.Settled || slices.Contains(job.Progress.Ahead, number) {
				continue
			}
			response := p.call(&protocol.Request{
				Verb: protocol.VerbSubmit, Transaction: &protocol.Transaction{ID: row.id + name, Branches: callsOf(row.effects)},
				Job: &protocol.JobRun{Name: first.id, Run: job.Run, Place: protocol.Place{Number: number, Settled: number - 1}},
			})
			if r := response.Result; r == nil || (r.Reason != nil && r.Reason.Code != protocol.ReasonRefused) {
				return
			} else if r.Outcome == protocol.Committed {
				w.hear(row, row.effects, response)
			}
		}
	}
	w.spawn(func(second *process) {
		second.sleep(w.upTo(pick(w, linkTimeout/3, 3*linkTimeout)))
		run(second, "/again")
	})
	run(p, "")
}

func (w *world) openJob(p *process, name string, options protocol.JobOptions) *protocol.JobStatus {
	ref, replace := fmt.Sprint("open", w.next()), ""
	for {
		response := p.call(&protocol.Request{
			Verb: protocol.VerbJobOpen, Ref: ref,
			Job: &protocol.JobRun{Name: name}, JobOp: &protocol.JobRequest{Options: options, Replace: replace},
		})
		if response.Error != nil && !errors.Is(response.Error, errDead) {
			w.fail("job %s was refused: %v", name, response.Error)
		}
		if response.Job == nil || response.Job.Granted {
			return response.Job
		}
		w.marks["a job that is replaced"]++
		replace = response.Job.Run
	}
}
