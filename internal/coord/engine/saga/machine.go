// Package saga is the machine of sagas: graphs of steps, each of which commits by itself, and is
// compensated if the saga fails.
//
// A saga goes through these states:
//
//	running ---all steps have completed--> completed
//	running ---a refusal, a deadline or a cancel, before the pivot--> compensating
//	compensating ---all steps are settled--> compensated
//	running or compensating ---an operator--> terminated
//
// And each of its steps through these:
//
//	waiting ---those before it have completed--> running --> completed or refused
//	running ---its agent will answer later--> awaiting_answer --> completed
//	completed, awaiting_answer or running ---those after it are settled--> compensating --> compensated
//	completed ---those after it are settled, and it has no compensation--> kept
//	waiting ---it is a sleep or a signal--> sleeping or awaiting_signal --> completed
//	waiting ---its condition does not hold, or the saga turns back--> skipped
//
// A step is settled when it is refused, compensated, kept or skipped.
//
// The saga is journalled whole when it is accepted. After that every change of a state is journalled before
// anything is sent that rests on it: a step's result before the next step, and the turn before a compensation.
//
// An input records a fact, and calls advance (course.go). That moves the states on, journals them, and lets
// serve (send.go) send what each step's state calls for. Agents' answers arrive in receive.go.
//
// A step is a call of an agent, a two-phase transaction (transactions.go), a child saga (children.go), or a wait
// (waits.go). A saga's function is its first step, and adds the others (function.go). A new kind of step belongs in
// this package: checkStep (plan.go) accepts it, and serve runs it. Its fields go into protocol.Step, and what must
// outlast a takeover into format.StepState. Timers are not stored: each advance sets them from the state.
package saga

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/twophase"
)

// Machine has the unfinished sagas of one shard.
type Machine struct {
	k            *kernel.Kernel
	jobs         *job.Machine
	transactions *twophase.Machine
	// sagas has them by attempt, and ids by id.
	sagas, ids map[string]*Saga
	windows    map[windowKey]*window
	shares     map[string]share
	// favoured may go on while the store is too full for the others.
	favoured *Saga
	ahead    time.Duration
}

// New makes a machine without sagas.
func New(k *kernel.Kernel, jobs *job.Machine, transactions *twophase.Machine) *Machine {
	m := &Machine{k: k, jobs: jobs, transactions: transactions, sagas: map[string]*Saga{}, ids: map[string]*Saga{}, windows: map[windowKey]*window{}, shares: map[string]share{}}
	transactions.ReportTo(m)
	return m
}

// ByID gives the saga with an id, or nil.
func (m *Machine) ByID(id string) *Saga { return m.ids[id] }

// ByAttempt gives the saga with an attempt's name, or nil.
func (m *Machine) ByAttempt(attempt string) *Saga { return m.sagas[attempt] }

func (s *Saga) insert() {
	s.m.Remove(s.attempt)
	s.m.sagas[s.attempt], s.m.ids[s.ID] = s, s
	s.count(1)
}

// Remove drops a saga whose finished entry is durable.
func (m *Machine) Remove(attempt string) {
	if s := m.sagas[attempt]; s != nil {
		delete(m.sagas, attempt)
		delete(m.ids, s.ID)
		s.count(-1)
	}
}

func (m *Machine) sortedSagas() []*Saga {
	return slices.SortedFunc(maps.Values(m.sagas), func(a, b *Saga) int { return cmp.Compare(a.attempt, b.attempt) })
}

// WakeAll has every saga looked at again.
func (m *Machine) WakeAll() {
	for _, s := range m.sortedSagas() {
		s.WakeSoon()
	}
}

// HoldMarkers names each attempt whose markers an agent must keep.
func (m *Machine) HoldMarkers(hold func(agent, attempt string, lasting bool)) {
	for _, s := range m.sagas {
		if s.hasFunction() && !s.Ended {
			// Its next step may be at any agent.
			hold("", s.attempt, true)
			continue
		}
		for _, st := range s.steps {
			if st.isCall() && (!s.Ended || st.Unconfirmed) {
				hold(st.plan().Agent, s.attempt, true)
			}
		}
	}
}
