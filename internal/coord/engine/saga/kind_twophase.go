package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// twoPhase is a step that runs as a two-phase transaction, and is compensated by another. Each transaction takes one
// round of the step, and so has an id of its own. Its outcome arrives in [Machine.TransactionEnded].
type twoPhase struct{ defaults }

func (twoPhase) traits() traits { return traits{nested: true} }

func (twoPhase) calls(planned *protocol.Step) []protocol.Branch {
	return slices.Concat(planned.Branches, planned.Undo)
}

func (twoPhase) check(m *Machine, planned *protocol.Step) (bool, error) {
	for _, branches := range [][]protocol.Branch{planned.Branches, planned.Undo} {
		if err := m.transactions.Check(&protocol.Transaction{Branches: branches}); err != nil {
			return false, err
		}
	}
	return len(planned.Undo) > 0, nil
}

func (t twoPhase) describe(planned *protocol.Step) string { return describeCalls(t.calls(planned)) }

func (twoPhase) show(st *step, result *protocol.StepResult) {
	for _, branch := range st.plan().Branches {
		result.Branches = append(result.Branches, protocol.Branch{Agent: branch.Agent, Op: branch.Op})
	}
	if st.sent > 0 {
		result.Transaction = st.nestedID()
	}
}

func (twoPhase) start(st *step) { st.start(protocol.StateRunning) }

func (twoPhase) wanted(st *step) protocol.Kind { return st.wantedByState() }

func (t twoPhase) serve(st *step, wanted protocol.Kind) {
	switch {
	case t.isBusy(st):
		if wanted == protocol.KindAsk {
			st.saga.m.transactions.WithdrawStep(st.nestedID())
		}
	case st.Doubtful:
		// The markers of a lost transaction are under an attempt whose name is lost too.
		st.holdForOperator(stepMayHaveRun)
	case wanted == protocol.KindAsk || !st.saga.reachedOrWake(st.NextTry):
	case wanted == protocol.KindCompensate:
		t.startTransaction(st, st.plan().Undo, protocol.EventCompensate)
	default:
		t.startTransaction(st, st.plan().Branches, protocol.EventStep)
	}
}

func (twoPhase) startTransaction(st *step, planned []protocol.Branch, event protocol.EventKind) {
	s, transactions := st.saga, st.saga.m.transactions
	if s.awaitsWitnesses(agentsOf(planned)) {
		return
	}
	branches := slices.Clone(planned)
	for i := range branches {
		var err error
		if branches[i].Args, err = st.resolve(branches[i].Args); err != nil {
			st.unresolvable(err)
			return
		}
	}
	work := &protocol.Transaction{ID: st.nestedID(), Branches: branches, Options: s.nestedOptions()}
	err := cmp.Or(work.Validate(), transactions.Check(work))
	if err == nil && s.m.isTaken(work.ID) {
		err = kernel.ReusedID(work.ID)
	}
	if err == nil {
		st.sent++
		st.noteSending(event)
		err = transactions.StartStep(format.StepRef{Attempt: s.attempt, Index: st.Index}, work, s.Trace, s.gate)
	}
	if err != nil {
		st.failedRound(err.Error())
	}
}

func (twoPhase) isBusy(st *step) bool { return st.saga.m.transactions.RunsStep(st.nestedID()) }

func (t twoPhase) mayHaveEffect(st *step) bool { return st.Doubtful || t.isBusy(st) }

func (twoPhase) undo(st *step) {
	if st.State == protocol.StateRunning {
		// The outcome of the step's transaction is found out first.
		return
	}
	if !st.plan().NoCompensation {
		st.Round++
	}
	st.compensateOrKeep()
}

func (twoPhase) witnesses(st *step) []string { return agentsOf(st.plan().Branches) }

func agentsOf(branches []protocol.Branch) []string {
	agents := make([]string, len(branches))
	for i, branch := range branches {
		agents[i] = branch.Agent
	}
	return agents
}

func (twoPhase) withdraw(st *step) string {
	transactions, id := st.saga.m.transactions, st.nestedID()
	transactions.WithdrawStep(id)
	if transactions.MayCommit(id) {
		return fmt.Sprintf("its transaction %q may commit, so wait for that to end, or force it", id)
	}
	return ""
}

func (twoPhase) terminate(st *step, _ kernel.Caller) {
	if st.isRunningOrCompensating() {
		st.saga.m.transactions.WithdrawStep(st.nestedID())
	}
}

func (twoPhase) mayContradictOperator(st *step) bool {
	return st.saga.Terminated && st.isRunningOrCompensating() && st.saga.m.transactions.MayCommit(st.nestedID())
}

// stepAwaiting returns the step that waits for the transaction with this id, or nil.
func (m *Machine) stepAwaiting(ref format.StepRef, id string) *step {
	s := m.byAttempt[ref.Attempt]
	if s == nil {
		return nil
	}
	if st := s.stepAt(ref.Index); st != nil && st.isRunningOrCompensating() && st.nestedID() == id {
		return st
	}
	return nil
}

// StepName implements [twophase.Sagas].
func (m *Machine) StepName(ref format.StepRef, id string) string {
	if st := m.stepAwaiting(ref, id); st != nil {
		return st.plan().Name
	}
	return ""
}

// TransactionEnded implements [twophase.Sagas]. If the attempt was abandoned, the saga finds the id free, and starts another.
func (m *Machine) TransactionEnded(t *format.TxState, results json.RawMessage) {
	st := m.stepAwaiting(*t.Step, t.ID)
	if st == nil {
		return
	}
	s := st.saga
	s.WakeSoon()
	if t.Abandoned {
		return
	}
	s.Damaged = s.Damaged || t.Damaged
	committed := t.Decision == protocol.Committed
	refused := t.Reason != nil && t.Reason.Code != protocol.ReasonVoteTimeout
	switch {
	case committed && st.State == protocol.StateCompensating:
		st.compensated()
	case committed:
		st.complete(results)
	case refused && st.State == protocol.StateRunning && !s.isIrreversible():
		reason := *t.Reason
		reason.Step = st.plan().Name
		st.refused(&reason)
	default:
		st.failedRound(t.Reason.String())
	}
	s.journal()
	if committed && s.Terminated {
		st.reportDamage("its transaction has committed since the saga was terminated")
	}
}
