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

	byAttempt, byID map[string]*Saga
	windows         map[windowKey]*window
	// shares says, for each agent, how much of the shard its sagas take.
	shares map[string]share
	// favoured is the one saga that may go on while the store is too full for the others.
	favoured *Saga
	// ahead is how far a test has moved the clock of sagas past the real time.
	ahead time.Duration
}

// New makes a machine without sagas.
func New(k *kernel.Kernel, jobs *job.Machine, transactions *twophase.Machine) *Machine {
	m := &Machine{
		k: k, jobs: jobs, transactions: transactions,
		byAttempt: map[string]*Saga{}, byID: map[string]*Saga{},
		windows: map[windowKey]*window{}, shares: map[string]share{},
	}
	transactions.ReportTo(m)
	return m
}

// ByID returns the saga with the id, or nil.
func (m *Machine) ByID(id string) *Saga { return m.byID[id] }

// ByAttempt returns the saga with the attempt's name, or nil.
func (m *Machine) ByAttempt(attempt string) *Saga { return m.byAttempt[attempt] }

// isTaken reports whether a saga or a transaction in memory has the id.
func (m *Machine) isTaken(id string) bool { return m.byID[id] != nil || m.transactions.ByID(id) != nil }

func (m *Machine) insert(s *Saga) {
	m.Remove(s.attempt)
	m.byAttempt[s.attempt], m.byID[s.ID] = s, s
	s.count(1)
}

// Remove drops a saga whose finished entry is durable.
func (m *Machine) Remove(attempt string) {
	if s := m.byAttempt[attempt]; s != nil {
		delete(m.byAttempt, attempt)
		delete(m.byID, s.ID)
		s.count(-1)
	}
}

func (m *Machine) sortedSagas() []*Saga {
	return slices.SortedFunc(maps.Values(m.byAttempt), func(a, b *Saga) int { return cmp.Compare(a.attempt, b.attempt) })
}

// WakeAll advances every saga at the end of the present input.
func (m *Machine) WakeAll() {
	for _, s := range m.sortedSagas() {
		s.WakeSoon()
	}
}

// HoldMarkers calls hold for each attempt whose markers an agent must keep. An empty agent stands for all agents.
func (m *Machine) HoldMarkers(hold func(agent, attempt string, lasting bool)) {
	for _, s := range m.byAttempt {
		if s.function != nil && !s.Ended {
			// The function's next step may be at any agent.
			hold("", s.attempt, true)
			continue
		}
		for _, st := range s.steps {
			if st.kind.traits().atAgent && (!s.Ended || st.Unconfirmed) {
				hold(st.plan().Agent, s.attempt, true)
			}
		}
	}
}
