package sim

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// forceSomething is an operator who forces what is in doubt, at the coordinator or at an agent, or
// who gives up on its resync.
func (w *world) forceSomething() {
	outcome := pick(w, protocol.Committed, protocol.RolledBack)
	if w.chance(0.5) {
		verb := pick(w, protocol.VerbForce, protocol.VerbForce, protocol.VerbRetry)
		request := &protocol.Request{Verb: verb, ID: pick(w, w.stories...).id, Outcome: outcome}
		w.spawn(func(p *process) { p.call(request) })
	} else {
		pick(w, pick(w, w.agents...).replicas...).force(outcome)
	}
	if w.now < stormLength/2 {
		w.after(w.upTo(time.Second), w.forceSomething)
	}
}

// mendByHand is an operator who undoes a step whose compensation is stuck, and says so.
func (w *world) mendByHand(p *process, s *story) {
	for w.stormy() && p.sleep(w.upTo(linkTimeout)) {
		result := p.call(&protocol.Request{Verb: protocol.VerbLookup, ID: s.id}).Result
		if result == nil {
			continue
		}
		for i, step := range s.planned(result) {
			e := s.steps[i][0]
			stuckCompensating := step.Stuck && step.State == protocol.StateCompensating
			if stuckCompensating && len(s.steps[i]) == 1 && e.net() == 1 && !e.agent.lagging {
				e.byHand++
				marked := p.call(&protocol.Request{Verb: protocol.VerbRetry, ID: s.id, Step: step.Name}).Result
				if marked == nil || s.planned(marked)[i].DoneBy == "" {
					// It was too late, and the operator takes the refund back.
					e.byHand--
				} else {
					w.marks["a compensation that is done by hand"]++
				}
			}
		}
	}
}

// madeUp is the result that an operator gives a step.
var madeUp = json.RawMessage("-1")

// endByHand is an operator who, without looking at the databases, does a step by hand, says that it has
// not happened, or terminates the saga.
func (w *world) endByHand(p *process, s *story) {
	for w.stormy() && p.sleep(w.upTo(linkTimeout/2)) {
		result := p.call(&protocol.Request{Verb: protocol.VerbLookup, ID: s.id}).Result
		if result == nil {
			continue
		}
		i := slices.IndexFunc(s.planned(result), func(step protocol.StepResult) bool { return step.State == protocol.StateRunning })
		// A message that may have gone out keeps a terminated saga for the retention time.
		if w.chance(0.1) && !s.messages {
			if p.call(&protocol.Request{Verb: protocol.VerbTerminate, ID: s.id}).Error == nil {
				w.marks["a saga that is terminated"]++
			}
			return
		}
		if i < 0 {
			continue
		}
		for _, e := range s.steps[i] {
			e.marked = true
		}
		verb := pick(w, protocol.VerbRetry, protocol.VerbNotDone)
		if p.call(&protocol.Request{Verb: verb, ID: s.id, Step: s.planned(result)[i].Name, Value: pick(w, nil, madeUp)}).Error == nil {
			w.marks["a step that is marked with "+string(verb)]++
			return
		}
	}
}

// backUp copies the journal, and later puts the copy back.
func (w *world) backUp() {
	copied := slices.Clone(w.journal)
	if len(copied) == 0 {
		return
	}
	w.after(w.upTo(pick(w, time.Second/2, 3*time.Second)), func() {
		w.restore(copied)
		w.spawn(w.followRunbook)
	})
}

// restore puts a copy of the journal back, under a new coordinator.
func (w *world) restore(copied journal) {
	w.log("the journal is restored to sequence %d", len(copied))
	for _, c := range w.coordinators {
		c.crash()
	}
	w.restores++
	effects := w.effects
	w.journal, w.audits = copied, newAudits()
	w.effects = effects
	for _, f := range copied {
		for _, entry := range f.entries {
			w.checkEntry(entry)
		}
	}
	w.startCoordinator()
}

// followRunbook is an operator who, once the storm is over, settles what a restore has left.
func (w *world) followRunbook(p *process) {
	p.sleep(stormLength + 7*time.Second - w.now)
	for _, s := range w.stories {
		for _, signal := range s.signals {
			p.call(&signal)
		}
	}
	owner := w.owners()[0]
	if owner.engine.Alarm() == "" {
		return
	}
	w.marks["a restore that is noticed"]++
	for _, a := range w.agents {
		worker := a.replicas[0].worker
		found, _ := worker.Scan(context.Background())
		for _, doubt := range found.InDoubt {
			_, _ = worker.Force(context.Background(), doubt.Key, &protocol.Forced{Outcome: w.outcomeByMarkers(doubt.Key), By: "ops"})
		}
	}
	for _, s := range w.stories {
		// The saga cannot find out that a two-phase step was undone, or that an answer has come.
		if slices.ContainsFunc(s.effects, func(e *effect) bool { return s.saga && (e.count(undone) > 0 || e.later) }) {
			p.call(&protocol.Request{Verb: protocol.VerbCancel, ID: s.id})
		}
	}
	p.call(&protocol.Request{Verb: protocol.VerbAcceptJournal})
	for open := true; open && p.sleep(linkTimeout); {
		open = false
		for _, s := range w.stories {
			result := p.call(&protocol.Request{Verb: protocol.VerbLookup, ID: s.id}).Result
			if result != nil && !result.Finished && !result.Forgotten {
				open = true
				w.settle(p, s, result)
			}
		}
	}
}

func (w *world) settle(p *process, s *story, result *protocol.Result) {
	if !s.saga {
		tookEffect := func(e *effect) bool { return e.op == "write" && e.count(done) > 0 || e.count(confirmed) > 0 }
		w.giveUpOnLastAgent(p, result, slices.ContainsFunc(s.effects, tookEffect))
		return
	}
	for _, signal := range s.signals {
		p.call(&signal)
	}
	if result.Steps[0].Stuck && result.Steps[0].Name == protocol.FunctionStep {
		w.marks["a restored function that waits for an operator"]++
		p.call(&protocol.Request{Verb: protocol.VerbRetry, ID: result.ID})
	}
	for i, step := range s.planned(result) {
		e := s.steps[i][0]
		if step.State == protocol.StateAwaitingAnswer && result.Steps[0].Name == protocol.FunctionStep {
			for _, answer := range w.lateAnswers {
				p.call(&answer)
			}
			continue
		}
		if step.Child && step.Transaction != "" {
			if child := p.call(&protocol.Request{Verb: protocol.VerbLookup, ID: step.Transaction}).Result; child != nil && !child.Finished {
				if e.later {
					p.call(&protocol.Request{Verb: protocol.VerbCancel, ID: child.ID})
				}
				w.settle(p, s, child)
				continue
			}
		}
		ran := step.State == protocol.StateRunning && e.count(done) > 0 && (!step.Child || e.net() > 0)
		happened := ran || (step.State == protocol.StateCompensating && e.net() == 0)
		if step.Transaction != "" {
			transaction := p.call(&protocol.Request{Verb: protocol.VerbLookup, ID: step.Transaction}).Result
			if w.giveUpOnLastAgent(p, transaction, happened) {
				// That changes the saga, so the operator looks again.
				return
			}
		}
		if step.Stuck && step.State == protocol.StateCompensating && !happened && strings.Contains(step.Error, "no longer has the marker") {
			e.byHand, happened = 1, true
		}
		if step.Stuck && step.State == protocol.StateCompensating && step.Child && !happened {
			// The journal has lost the child saga.
			for _, e := range s.steps[i] {
				e.byHand += e.net()
			}
			happened = true
		}
		if step.Stuck {
			w.marks["a restored step that waits for an operator"]++
			verb := protocol.VerbNotDone
			if happened {
				verb = protocol.VerbRetry
			}
			p.call(&protocol.Request{Verb: verb, ID: result.ID, Step: step.Name, Value: json.RawMessage("0")})
		}
	}
}

// giveUpOnLastAgent decides, by the data, a transaction whose last agent has swept its marker.
func (w *world) giveUpOnLastAgent(p *process, result *protocol.Result, happened bool) bool {
	markerSwept := func(b protocol.BranchResult) bool { return strings.Contains(b.Error, "no longer has the marker") }
	if result == nil || result.Forgotten || !slices.ContainsFunc(result.Branches, markerSwept) {
		return false
	}
	w.marks["a last agent that is given up"]++
	outcome := map[bool]protocol.Outcome{true: protocol.Committed, false: protocol.RolledBack}[happened]
	for _, verb := range []protocol.Verb{protocol.VerbForce, protocol.VerbCancelResync, protocol.VerbForget} {
		p.call(&protocol.Request{Verb: verb, ID: result.ID, Outcome: outcome})
	}
	return true
}

// outcomeByMarkers is committed if any agent has committed a branch of the attempt, or of its tree.
func (w *world) outcomeByMarkers(key protocol.BranchKey) protocol.Outcome {
	root := cmp.Or(w.roots[key.Attempt], key.Attempt)
	attempts := []string{root}
	for attempt, top := range w.roots {
		if top == root {
			attempts = append(attempts, attempt)
		}
	}
	for _, key.Attempt = range attempts {
		for i := range 4 * len(w.agents) {
			key.Branch = strconv.Itoa(i / len(w.agents))
			stored, err := w.agents[i%len(w.agents)].handles[0].Read(context.Background(), key)
			if err == nil && stored.State == resource.StateCommitted {
				return protocol.Committed
			}
		}
	}
	return protocol.RolledBack
}
