package engine

import (
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// SetAgent registers an agent and its live replicas. A driver calls it for every known agent before Lead, and then on
// each change.
func (e *Engine) SetAgent(now time.Time, declaration protocol.Declaration, replicas []string) {
	e.k.Now = now
	before := e.k.Register(declaration, replicas)
	if !e.k.Leads() || slices.Equal(before, replicas) {
		return
	}
	e.k.Reinstate(e.k.Agent(declaration.Name))
	gone := slices.ContainsFunc(before, func(replica string) bool { return !slices.Contains(replicas, replica) })
	// Repeat outstanding requests soon. A replica that left may have taken requests with it, and the first replica to
	// come back should not have to wait for a long back-off.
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

// SetVersions records each replica's declaration. The map is nil unless the declarations differ. A driver calls it
// after SetAgent.
func (e *Engine) SetVersions(agent string, versions map[string]protocol.Declaration) {
	e.k.Agent(agent).Versions = versions
}

// Knows reports whether every agent and operation that a request names is registered.
func (e *Engine) Knows(request *protocol.Request) bool { return e.k.Knows(request) }

// Witness checks the positions that a witness has seen against the journal, and raises the alarm if one is missing.
func (e *Engine) Witness(now time.Time, witness string, seen []protocol.Sighting) {
	e.k.Now = now
	e.k.Witness(witness, seen)
}

// Restored raises the alarm for the restore of this name, unless that restore has raised it before. An empty name means
// that there was no restore.
func (e *Engine) Restored(name string) {
	if name != "" {
		e.k.RaiseAlarm(name, "`coord restore` has put it back")
	}
}

// Heard records that all the positions that an agent has seen have been passed to Witness.
func (e *Engine) Heard(now time.Time, agent string) {
	e.k.Now = now
	if e.k.Heard(agent) {
		e.transactions.WakeAll()
		e.k.RunQueue()
	}
}

// Alarm returns why the journal is believed to have lost entries, or "" if there is no alarm.
func (e *Engine) Alarm() string { return e.k.Alarm() }
