package twophase

import (
	"encoding/json"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A saga's step can be a two-phase transaction. It runs as an ordinary one, under an id that follows from
// the step, so that operators can show and force it.

// Sagas is the machine that such transactions report to. Neither method calls back.
type Sagas interface {
	// StepName names the step that waits for the transaction with this id, if one does.
	StepName(step format.StepRef, id string) string
	// TransactionEnded journals the outcome with the saga, ahead of the transaction's own finished entry.
	// So after a takeover, an id that is not in memory has not committed. Results has each agent's last.
	TransactionEnded(ended *format.TxState, results json.RawMessage)
}

// ReportTo must be called before any step starts or is replayed.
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

// RunsStep reports whether the transaction of a step is going on under this id.
func (m *Machine) RunsStep(id string) bool {
	t := m.ids[id]
	return t != nil && t.Step != nil && !t.isArchived()
}

// MayCommit reports whether that transaction has committed, or is past being withdrawn.
func (m *Machine) MayCommit(id string) bool {
	return m.RunsStep(id) && m.ids[id].Decision != protocol.RolledBack
}

// WithdrawStep rolls that transaction back, if there is still time.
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
