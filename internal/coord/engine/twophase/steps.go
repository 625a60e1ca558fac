package twophase

import (
	"encoding/json"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A saga's step can be a two-phase transaction. It runs as an ordinary transaction, under an id that is derived
// from the step, so that operators can show and force it.

// Sagas is the machine to which the transactions of steps report. Neither method calls back into this package.
type Sagas interface {
	// StepName returns the name of the step that waits for the transaction with this id, if any step does.
	StepName(step format.StepRef, id string) string
	// TransactionEnded journals the outcome with the saga, ahead of the transaction's own finished entry. So after
	// a takeover, an id that is not in memory has not committed. The results are a JSON object with each agent's
	// last result.
	TransactionEnded(ended *format.TxState, results json.RawMessage)
}

// ReportTo sets the machine to which the transactions of steps report. It must be called before any step starts or
// is replayed.
func (m *Machine) ReportTo(sagas Sagas) { m.sagas = sagas }

// StartStep starts the transaction of a step. Nothing is sent before the gate opens.
func (m *Machine) StartStep(step format.StepRef, work *protocol.Transaction, trace protocol.Trace, gate kernel.Gate) error {
	t := m.newAttempt(ownSubmit, work.ID, work.Options)
	t.Step, t.Trace, t.Digest, t.repeatable, t.gate = &step, trace, "step", true, gate
	if err := plan(t, work, ownSubmit); err != nil {
		return err
	}
	t.adopt()
	t.startPreparing()
	t.WakeSoon()
	return nil
}

// RunsStep reports whether a step's transaction is unfinished under this id.
func (m *Machine) RunsStep(id string) bool {
	t := m.ids[id]
	return t != nil && t.Step != nil && !t.isArchived()
}

// MayCommit reports whether a step's transaction is unfinished under this id, and has committed or still may.
func (m *Machine) MayCommit(id string) bool {
	return m.RunsStep(id) && m.ids[id].Decision != protocol.RolledBack
}

// WithdrawStep rolls back the step's transaction with this id, if it is still collecting votes.
func (m *Machine) WithdrawStep(id string) {
	if t := m.ids[id]; m.RunsStep(id) && t.State == protocol.StatePreparing && !t.recovered {
		t.decide(protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "its saga is being compensated"})
		t.WakeSoon()
	}
}

func (t *Tx) leaveSaga() {
	if t.Step != nil {
		t.m.sagas.TransactionEnded(&t.TxState, resultsByAgent(t))
	}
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
