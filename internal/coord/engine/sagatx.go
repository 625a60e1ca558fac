package engine

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// A step that is a two-phase transaction runs as an ordinary one, under an id that follows from
// the step, so that operators can show and force it. Its outcome goes into the saga's entry before
// its own finished entry. So after a takeover, an id that is not in memory has not committed.

// StepRef ties a transaction to the step that started it.
type StepRef struct {
	Attempt string `json:"attempt"`
	Index   int    `json:"index"`
}

// roundsPerRun is one for a step that needs a new id for each transaction.
func (st *step) roundsPerRun() int {
	if st.isTwoPhase() {
		return 1
	}
	return 0
}

// stepTransactionID gives an id that hashes to this shard.
func (e *Engine) stepTransactionID(st *step) string {
	base := fmt.Sprintf("%s/%s/%d", st.saga.attempt, st.plan().Name, st.Round+1)
	id := base
	for salt := 1; subjects.Shard(id, e.config.Shards) != e.config.Shard; salt++ {
		id = fmt.Sprintf("%s.%d", base, salt)
	}
	return id
}

func (e *Engine) transactionOf(st *step) *Tx {
	if t := e.ids[e.stepTransactionID(st)]; t != nil && t.Step != nil && !t.archived {
		return t
	}
	return nil
}

func (e *Engine) serveTransaction(st *step, kind protocol.Kind) {
	s := st.saga
	if t := e.transactionOf(st); t != nil {
		if kind == protocol.KindAsk && t.State == protocol.StatePreparing && !t.recovered {
			t.unwanted = true
			e.wakeSoon(t)
		}
		return
	}
	if st.Doubtful {
		e.hold(st)
		return
	}
	if kind == protocol.KindAsk || !s.agenda.reached(e.now, st.NextTry) {
		return
	}
	branches, event := slices.Clone(st.plan().Branches), protocol.EventStep
	if kind == protocol.KindCompensate {
		branches, event = slices.Clone(st.plan().Undo), protocol.EventCompensate
	}
	if e.awaitsWitness(s, branches) {
		return
	}
	for i := range branches {
		var err error
		if branches[i].Args, err = e.resolve(st, branches[i].Args); err != nil {
			e.unresolvable(st, err)
			return
		}
	}
	work := &protocol.Transaction{ID: e.stepTransactionID(st), Branches: branches}
	t := e.newTx(submission, work.ID, protocol.Options{BothWaves: s.Options.BothWaves})
	t.Step, t.Trace, t.Digest, t.repeatable, t.gate = &StepRef{Attempt: s.attempt, Index: st.Index}, s.Trace, "step", true, s.gate
	err := work.Validate()
	if err == nil && e.Holds(work.ID) {
		err = reusedID(work.ID)
	}
	if err == nil {
		err = e.plan(t, work, submission)
	}
	if err != nil {
		e.stepFailed(st, err.Error())
		st.Round++
		return
	}
	st.sent++
	e.noteStep(s, st, event, "")
	e.tell(s)
	e.adopt(t)
	e.startPreparing(t)
	e.wakeSoon(t)
}

// stepOfTx gives the step that waits for the transaction, if one does.
func (e *Engine) stepOfTx(t *Tx) *step {
	if t.Step == nil || e.sagas[t.Step.Attempt] == nil {
		return nil
	}
	st := &e.sagas[t.Step.Attempt].steps[t.Step.Index]
	if (st.State != protocol.StateRunning && st.State != protocol.StateCompensating) || e.stepTransactionID(st) != t.ID {
		return nil
	}
	return st
}

// leaveSaga gives a transaction's outcome to its step. If the attempt was abandoned, the saga
// finds the id free, and starts another.
func (e *Engine) leaveSaga(t *Tx) {
	st := e.stepOfTx(t)
	if st == nil {
		return
	}
	s := st.saga
	e.timers.set(s, e.now)
	if t.Abandoned {
		return
	}
	s.Damaged = s.Damaged || t.Damaged
	switch final := t.Reason != nil && t.Reason.Code != protocol.ReasonVoteTimeout; {
	case t.Decision == protocol.Committed && st.State == protocol.StateCompensating:
		e.stepCompensated(st)
	case t.Decision == protocol.Committed:
		e.stepCompleted(st, resultsByAgent(t))
	case st.State == protocol.StateRunning && final && !s.isCommitted():
		reason := *t.Reason
		reason.Step = st.plan().Name
		e.stepRefused(st, &reason)
	default:
		e.stepFailed(st, t.Reason.String())
		st.Round++
	}
	e.journalSaga(s)
}

func resultsByAgent(t *Tx) json.RawMessage {
	// Agents' names need no escapes.
	object := []byte{'{'}
	for _, b := range t.Branches {
		if len(b.Results) > 0 {
			if len(object) > 1 {
				object = append(object, ',')
			}
			object = fmt.Appendf(object, `"%s":%s`, b.Agent, b.Results[len(b.Results)-1])
		}
	}
	return append(object, '}')
}
