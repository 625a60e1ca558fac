package engine

import (
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// SetAgent registers an agent, and says which of its replicas are alive. A driver
// calls it for every known agent before Lead, and then on each change.
func (e *Engine) SetAgent(now time.Time, declaration protocol.Declaration, replicas []string) {
	e.k.Now = now
	before := e.k.Register(declaration, replicas)
	if !e.k.Leads() || slices.Equal(before, replicas) {
		return
	}
	e.k.Reinstate(e.k.Agent(declaration.Name))
	gone := slices.ContainsFunc(before, func(replica string) bool { return !slices.Contains(replicas, replica) })
	// A replica that left may have taken requests with it, and the first to come back
	// need not wait for a long back-off.
	var repeatBy time.Time
	if len(replicas) > 0 && (len(before) == 0 || gone) {
		repeatBy = now.Add(e.k.Config.LinkTimeout / 8)
		e.sagas.RepeatBy(declaration.Name, repeatBy)
	}
	e.transactions.ReplicasChanged(declaration.Name, repeatBy)
	e.k.RunQueue()
}

func (e *Engine) retire(c kernel.Caller) error {
	a, err := e.k.Registered(c.Agent)
	if err != nil {
		return err
	}
	if !e.k.IsRetired(a.Name) {
		e.k.Retire(a, kernel.OperatorName(c))
		e.sagas.WakeAll()
	}
	if len(a.Replicas) == 0 {
		e.transactions.GiveUpOn(a.Name)
	}
	e.k.Respond(e.k.Barrier(), c, protocol.Response{})
	return nil
}

// IsRetired reports whether an operator has retired the agent.
func (e *Engine) IsRetired(agent string) bool { return e.k.IsRetired(agent) }

// SetVersions gives each replica's declaration while those differ, and otherwise nil. A driver calls
// it after SetAgent.
func (e *Engine) SetVersions(agent string, versions map[string]protocol.Declaration) {
	e.k.Agent(agent).Versions = versions
}

// Knows reports whether every agent and operation that a request names is registered.
func (e *Engine) Knows(request *protocol.Request) bool { return e.k.Knows(request) }

// Witness checks positions that someone has seen against the journal.
func (e *Engine) Witness(now time.Time, witness string, seen []protocol.Sighting) {
	e.k.Now = now
	e.k.Witness(witness, seen)
}

// Restored raises the alarm for the restore of this name, unless it has done so before. Empty stands for none.
func (e *Engine) Restored(name string) {
	if name != "" {
		e.k.RaiseAlarm(name, "`coord restore` has put it back")
	}
}

// Heard says that all that an agent has seen has been passed to Witness.
func (e *Engine) Heard(now time.Time, agent string) {
	if e.k.Now = now; e.k.Heard(agent) {
		e.transactions.WakeAll()
		e.k.RunQueue()
	}
}

// Alarm says why the journal is taken to have lost entries, if it is.
func (e *Engine) Alarm() string { return e.k.Alarm() }
