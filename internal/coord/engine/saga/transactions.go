package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// roundsPerRun is one for a step that needs a new id for each transaction.
func (st *step) roundsPerRun() int {
	if st.isTwoPhase() {
		return 1
	}
	return 0
}

// transactionID gives an id that hashes to this shard.
func (st *step) transactionID() string {
	base := fmt.Sprintf("%s/%s/%d", st.saga.attempt, st.plan().Name, st.Round+1)
	id := base
	for salt := 1; subjects.Shard(id, st.k.Config.Shards) != st.k.Config.Shard; salt++ {
		id = fmt.Sprintf("%s.%d", base, salt)
	}
	return id
}

func (st *step) runsTransaction() bool { return st.saga.m.transactions.RunsStep(st.transactionID()) }

func (st *step) serveTransaction(kind protocol.Kind) {
	s := st.saga
	if st.runsTransaction() {
		if kind == protocol.KindAsk {
			s.m.transactions.WithdrawStep(st.transactionID())
		}
		return
	}
	if st.Doubtful {
		st.hold(heldForOperator)
		return
	}
	if kind == protocol.KindAsk || !s.waitedUntil(st.NextTry) {
		return
	}
	branches, event := slices.Clone(st.plan().Branches), protocol.EventStep
	if kind == protocol.KindCompensate {
		branches, event = slices.Clone(st.plan().Undo), protocol.EventCompensate
	}
	if s.awaitsWitness(branches) {
		return
	}
	for i := range branches {
		var err error
		if branches[i].Args, err = st.resolve(branches[i].Args); err != nil {
			st.unresolvable(err)
			return
		}
	}
	work := &protocol.Transaction{ID: st.transactionID(), Branches: branches, Options: protocol.Options{BothWaves: s.Options.BothWaves, Labels: s.Options.Labels}}
	err := cmp.Or(work.Validate(), s.m.transactions.Check(work))
	if err == nil && (s.m.ids[work.ID] != nil || s.m.transactions.ByID(work.ID) != nil) {
		err = kernel.ReusedID(work.ID)
	}
	if err == nil {
		st.sent++
		st.noteSending(event)
		err = s.m.transactions.StartStep(format.StepRef{Attempt: s.attempt, Index: st.Index}, work, s.Trace, s.gate)
	}
	if err != nil {
		st.failed(err.Error())
		st.nextRound()
	}
}

func (st *step) awaitsTransaction() bool {
	return st.State == protocol.StateRunning || st.State == protocol.StateCompensating
}

// waitingFor gives the step that waits for the transaction with this id, if one does.
func (m *Machine) waitingFor(ref format.StepRef, id string) *step {
	s := m.sagas[ref.Attempt]
	if s == nil {
		return nil
	}
	st := s.steps[ref.Index]
	if !st.awaitsTransaction() || st.transactionID() != id {
		return nil
	}
	return st
}

// StepName implements [twophase.Sagas].
func (m *Machine) StepName(ref format.StepRef, id string) string {
	if st := m.waitingFor(ref, id); st != nil {
		return st.plan().Name
	}
	return ""
}

// TransactionEnded implements [twophase.Sagas]. If the attempt was abandoned, the saga finds the id free, and
// starts another.
func (m *Machine) TransactionEnded(t *format.TxState, results json.RawMessage) {
	st := m.waitingFor(*t.Step, t.ID)
	if st == nil {
		return
	}
	s := st.saga
	s.timer.WakeSoon()
	if t.Abandoned {
		return
	}
	s.Damaged = s.Damaged || t.Damaged
	if s.Terminated && t.Decision == protocol.Committed {
		defer st.damage("its transaction has committed since the saga was terminated")
	}
	switch final := t.Reason != nil && t.Reason.Code != protocol.ReasonVoteTimeout; {
	case t.Decision == protocol.Committed && st.State == protocol.StateCompensating:
		st.compensated()
	case t.Decision == protocol.Committed:
		st.completed(results)
	case st.State == protocol.StateRunning && final && !s.isCommitted():
		reason := *t.Reason
		reason.Step = st.plan().Name
		st.refused(&reason)
	default:
		st.failed(t.Reason.String())
		st.nextRound()
	}
	s.journal()
}
