package sim

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// audits is what the checks remember. They judge by the databases' counters, and by what was
// journalled and sent, never by a machine's own state.
type audits struct {
	effects []*effect
	// decisions has each attempt's decision in the journal, and announced what each branch was told.
	decisions map[string]protocol.Outcome
	announced map[protocol.BranchKey]protocol.Kind
	// results has each id's outcome in the journal, and published the attempt that sent its message.
	results   map[string]protocol.Result
	published map[string]string
	finished  map[string]time.Duration
	// agentOf has the branches that were sent work.
	agentOf map[protocol.BranchKey]string
	damaged bool
}

func newAudits() audits {
	return audits{
		decisions: map[string]protocol.Outcome{}, announced: map[protocol.BranchKey]protocol.Kind{},
		results: map[string]protocol.Result{}, published: map[string]string{}, finished: map[string]time.Duration{},
		agentOf: map[protocol.BranchKey]string{},
	}
}

func (w *world) checkEntry(entry *format.Entry) {
	var attempt string
	var decision protocol.Outcome
	switch {
	case entry.History != nil && entry.History.Alarm != "" && w.restores == 0:
		w.fail("a false alarm: %s", entry.History.Alarm)
	case entry.Saga != nil && entry.Saga.Damage != nil && !w.mending && w.restores == 0:
		w.fail("saga %s is damaged, and nothing was done by hand", entry.Saga.Attempt)
	case entry.Tx != nil:
		attempt, decision = entry.Tx.Attempt, entry.Tx.Decision
		if entry.Tx.Damaged && !w.forcing && w.restores == 0 {
			w.fail("attempt %s is damaged, and nothing was forced", attempt)
		}
		w.damaged = w.damaged || entry.Tx.Damaged
	case entry.Finished != nil:
		r := entry.Finished.Result
		attempt, decision, w.finished[r.Attempt] = r.Attempt, r.Outcome, w.now
		if first, twice := w.results[r.ID]; twice && !entry.Finished.Nameless {
			w.fail("id %s has two results: attempts %s and %s", r.ID, first.Attempt, r.Attempt)
		}
		if !entry.Finished.Nameless {
			w.results[r.ID] = r
		}
	}
	if entry.Raises != nil && entry.Raises.Kind == protocol.LifecycleDamaged {
		w.spawn(func(p *process) {
			p.sleep(w.upTo(2 * linkTimeout))
			p.call(&protocol.Request{Verb: protocol.VerbForget, ID: entry.Raises.ID})
		})
	}
	if first := w.decisions[attempt]; first != "" && decision != first && !w.damaged {
		w.fail("attempt %s was %s, and then %q", attempt, first, decision)
	}
	if decision != "" {
		w.decisions[attempt] = decision
	}
}

func (w *world) checkSend(send *kernel.Send) {
	r := &send.Record
	if w.lasting && branch.IsWork(r.Kind) && send.Agent != protocol.Publisher {
		w.agentOf[r.BranchKey] = send.Agent
	}
	if (r.Kind != protocol.KindCommit && r.Kind != protocol.KindRollback) || w.damaged {
		return
	}
	// A late copy of a resync may ask about an attempt that every branch has acknowledged, and that has expired.
	ended, finished := w.finished[r.Attempt]
	if first, told := w.announced[r.BranchKey]; told && first != r.Kind && (!finished || w.now-ended < w.retention()) {
		w.fail("branch %s of attempt %s was told both %s and %s", r.Branch, r.Attempt, first, r.Kind)
	}
	w.announced[r.BranchKey] = r.Kind
}

// hear notes what an initiator was told. Effects are those whose results it has, in order.
func (w *world) hear(s *story, effects []*effect, response protocol.Response) {
	r := response.Result
	if r == nil || r.Outcome == protocol.Pending {
		return
	}
	w.marks["told "+string(r.Outcome)]++
	if s.told != "" && s.told != r.Outcome && !w.forcing && !w.mending {
		w.fail("the callers of %s were told both %s and %s", s.id, s.told, r.Outcome)
	}
	s.told = r.Outcome
	if r.Outcome != protocol.Committed {
		return
	}
	for _, b := range r.Branches {
		results := b.Results
		for _, e := range effects {
			if e.agent.name == b.Agent && len(results) > 0 {
				s.values[e], results = results[0], results[1:]
			}
		}
	}
	if r.Finished && !w.forcing && w.restores == 0 {
		w.auditTransaction(s)
	}
}

// unfinished names something that has yet to finish.
func (w *world) unfinished() string {
	owners := w.owners()
	if len(owners) != 1 || len(owners[0].queue) > 0 || owners[0].appending {
		return "the journal"
	}
	if status := owners[0].engine.Status(owners[0].clock()); status.Unfinished > 0 {
		return fmt.Sprintf("%d transactions", status.Unfinished)
	}
	if slices.ContainsFunc(w.stories, func(s *story) bool { return owners[0].engine.Holds(s.id) && s.saga }) {
		return "a saga that was mended by hand"
	}
	for _, a := range w.agents {
		if open, _ := a.replicas[0].resource.Recover(context.Background()); a.store.Held() > 0 || len(open.Open) > 0 {
			return "a branch at " + a.name
		}
	}
	for _, p := range w.processes {
		if !p.done && !p.dead && p.wait > 0 {
			return "a caller or a task"
		}
	}
	return ""
}

func (w *world) audit() {
	if w.restores > 0 {
		w.auditRestore()
		return
	}
	if w.damaged {
		// A split is allowed only where it was reported.
		w.marks["damage that was reported"]++
		return
	}
	for _, s := range w.stories {
		result, has := w.results[s.id]
		if s.saga && result.Outcome == protocol.Damaged {
			w.marks["a saga that is damaged by hand"]++
			w.auditTerminated(s, result)
			continue
		}
		if s.accepted && !has {
			w.fail("%s was accepted, and has no result", s.id)
		}
		if has && s.told != "" && s.told != result.Outcome && !w.mayRunAgain(s) {
			w.fail("the caller of %s was told %s, and its result is %s", s.id, s.told, result.Outcome)
		}
		var stands bool
		if s.saga {
			stands = w.auditSaga(s, result.Outcome)
		} else {
			stands = w.auditTransaction(s)
		}
		if _, published := w.published[s.id]; s.messages && published != (stands || result.Outcome == protocol.Committed) {
			w.fail("the work of %s stands: %t, and its message was published: %t", s.id, stands, published)
		}
	}
}

// auditTerminated demands that the steps of a saga that was terminated show what stands.
func (w *world) auditTerminated(s *story, result protocol.Result) {
	for i, effects := range s.steps {
		state := s.planned(&result)[i].State
		for _, e := range effects {
			stands := state == protocol.StateCompleted || state == protocol.StateAwaitingAnswer || state == protocol.StateKept
			checkable := result.State == protocol.StateTerminated && !e.marked && e.byHand == 0 && state != protocol.StateCompensating
			if checkable && stands != (e.net() == 1) {
				w.fail("step %d of the terminated saga %s is %s, and effect %s stands %d times", i, s.id, state, e.name, e.net())
			}
		}
	}
}

// mustSweep reports whether the agent must delete the markers of finished attempts while a saga waits.
func (w *world) mustSweep(a *agent) bool {
	return a.declaration.Keeps && !a.sweptInUse && a.versions() == nil && w.restores == 0 && !w.forcing
}

// auditSweeps demands, while a saga waits, that the markers of what has long finished are gone.
func (w *world) auditSweeps() {
	for key, agent := range w.agentOf {
		ended, finished := w.finished[key.Attempt]
		// An agent that has had no work from the present owner is left alone.
		finished = finished && ended > w.coordinators[len(w.coordinators)-1].started+stormLength/8
		a := w.agent(agent)
		longFinished := finished && w.now-max(ended, stormLength) > longWait/2
		if longFinished && w.mustSweep(a) {
			if _, err := a.handles[0].Read(context.Background(), key); err == nil {
				w.fail("a saga that waits keeps agent %s from sweeping attempt %s", agent, key.Attempt)
			}
			w.marks["a marker that is swept while a saga waits"]++
		}
	}
}

// auditRestore asks less, as the journal has lost results and sagas: nothing is doubled, no split is
// silent, and a saga that the journal knows ends as it says.
func (w *world) auditRestore() {
	for _, s := range w.stories {
		result, has := w.results[s.id]
		switch {
		case s.saga && has && result.Outcome != protocol.Damaged:
			w.auditSaga(s, result.Outcome)
		case !s.saga && !w.damaged:
			// A decision that no agent had applied is lost with its entry.
			s.told = ""
			clear(s.values)
			w.auditTransaction(s)
		}
		for _, e := range s.effects {
			if net := e.net(); net < 0 || net > 1 {
				w.fail("after a restore, effect %s of %s stands %d times", e.name, s.id, net)
			}
		}
	}
}

// mayRunAgain holds for a row of a batch, whose story has two ids.
func (w *world) mayRunAgain(s *story) bool {
	_, again := w.results[s.id+"/again"]
	return again
}

// auditTransaction reports whether the story's effects stand.
func (w *world) auditTransaction(s *story) bool {
	stands := s.told == protocol.Committed
	for _, e := range s.effects {
		stands = stands || e.net() != 0
	}
	if stands && s.told == protocol.RolledBack {
		w.fail("the caller of %s was told that it rolled back, and it has effects", s.id)
	}
	for _, e := range s.effects {
		want, value := int64(0), string(s.values[e])
		if stands && value != "0" {
			want = 1
		}
		switch got := e.net(); {
		case e.op == "try" && got > want && !w.over:
			// An abandoned attempt's try shows until it is cancelled.
		case got == 0 && e.fickle && (value == "" || s.told == ""):
		case got != want:
			w.fail("%s is split or doubled: effect %s at %s stands %d times, want %d", s.id, e.name, e.agent.name, got, want)
		case e.op == "try" && e.count(confirmed) != want:
			w.fail("effect %s of %s was confirmed %d times, want %d", e.name, s.id, e.count(confirmed), want)
		case e.op == "write" && want == 1 && value != "" && value != strconv.FormatInt(e.count(runs), 10):
			w.fail("the caller of %s got the result of run %s of effect %s, and run %d committed", s.id, value, e.name, e.count(runs))
		}
	}
	return stands
}

func (w *world) auditSaga(s *story, outcome protocol.Outcome) bool {
	for _, e := range s.effects {
		made, taken := e.count(done), e.count(undone)+e.byHand
		planned := s.planned(new(w.results[s.id]))
		step := planned[slices.IndexFunc(s.steps, func(effects []*effect) bool { return slices.Contains(effects, e) })]
		if e.marked {
			doneByHand := step.DoneBy != "" && step.State != protocol.StateRefused && step.State != protocol.StateSkipped
			// The operator has done what the journal says.
			if step.DoneBy != "" && step.State == protocol.StateCompensated {
				taken = max(taken, made)
			} else if doneByHand && (step.Result == nil || bytes.Equal(step.Result, madeUp)) {
				// One that waited for its answer has run, and got only that by hand.
				made++
				if e.later && step.Result != nil {
					made = 1
				}
			}
		}
		if step.Child && taken > 0 && made > 1 {
			// After the pivot, a child that has been compensated is started again.
			made, taken = made-taken, 0
		}
		right := made == taken && made <= 1
		switch {
		case e.skipped || (e.optional && outcome == protocol.Completed && step.State != protocol.StateCompleted):
			right = right && (made == 0 || step.Child || e.later)
		case outcome == protocol.Completed:
			right = made == 1 && taken == 0
		case e.keep:
			right = made <= 1 && taken == 0
		case e == s.pivot:
			right = made == 0 && taken == 0
		}
		if !right {
			w.fail("saga %s is %q, and effect %s was done %d times and undone %d times", s.id, outcome, e.name, made, taken)
		}
	}
	return outcome == protocol.Completed
}
