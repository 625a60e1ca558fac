package protocol

import "time"

// Declaration is what an agent says about itself. Coordinators store it, so an
// agent that is down is still known.
type Declaration struct {
	Name       string               `json:"name"`
	Operations map[string]Operation `json:"operations,omitempty"`
	// Resource names the kind of resource, such as "postgres".
	Resource string `json:"resource,omitempty"`
	// Database is the identity of the store that has the agent's markers. A replica on
	// another one is turned away.
	Database string `json:"database,omitempty"`
	// CanPrepare says that the resource has prepared transactions.
	CanPrepare bool `json:"can_prepare,omitempty"`
	// Stateless says that the resource keeps no markers. Such an agent is never a
	// last agent, presumes nothing, and gets its operations again with a decision.
	Stateless bool `json:"stateless,omitempty"`
	// Keeps says that the agent takes a [KindSweep], so that work which waits holds up no other markers.
	Keeps bool `json:"keeps,omitempty"`
	// PresumeNothing has the agent journalled before it is prepared, and told the
	// outcome until it acknowledges.
	PresumeNothing bool `json:"presume_nothing,omitempty"`
	// PlainDatabase makes WaitNo the default when this agent gets work first.
	PlainDatabase bool `json:"plain_database,omitempty"`
	// NobodyWaits says that no caller waits for a resync with this agent.
	NobodyWaits bool `json:"nobody_waits,omitempty"`
	// WaitForOutcome applies to the agents that this one calls. Empty means
	// WaitInheritOrYes.
	WaitForOutcome Wait `json:"wait_for_outcome,omitempty"`
}

// Operation describes one operation of an agent.
type Operation struct {
	// Required names the arguments that must be given.
	Required []string `json:"required,omitempty"`
	// Optional names the others. If Closed is set, any further name is an error.
	Optional []string `json:"optional,omitempty"`
	Closed   bool     `json:"closed,omitempty"`
	// Nested names the fields within arguments, such as "lines.count".
	Nested []string `json:"nested,omitempty"`
	// Hidden names the arguments that no result shows, such as "card.number". "*" stands for all.
	Hidden []string `json:"hidden,omitempty"`
	// ReadOnly says that the operation changes nothing, so it never needs to prepare.
	ReadOnly bool `json:"read_only,omitempty"`
	// Reserves marks try/confirm/cancel, which prepares on any resource.
	Reserves bool `json:"reserves,omitempty"`
	// Compensable says that a saga can undo the operation.
	Compensable bool `json:"compensable,omitempty"`
	// Function marks a saga's function, which is started and never called.
	Function bool `json:"function,omitempty"`
}

// Announcement is a replica's heartbeat. The first one registers the agent.
type Announcement struct {
	Version int `json:"version"`
	// Replica is a UUIDv7 that the process picks at each start.
	Replica     string      `json:"replica"`
	Declaration Declaration `json:"declaration"`
	// Place tells copies of a database apart. Replicas that run at once must agree on it.
	Place string `json:"place,omitempty"`
	// Replaces is the identity of the database that the agent is leaving on purpose.
	Replaces string `json:"replaces,omitempty"`
	// Seen has the furthest positions that the replica has seen, by which a
	// coordinator notices that its journal has lost entries.
	Seen []Sighting `json:"seen,omitempty"`
	// Leaving is set on the last announcement before a replica stops.
	Leaving bool `json:"leaving,omitempty"`
}

// Sighting is a position in one shard's journal.
type Sighting struct {
	Journal string `json:"journal"`
	Shard   int    `json:"shard,omitempty"`
	Position
}

// AgentStatus is a registered agent, as a coordinator sees it.
type AgentStatus struct {
	Declaration
	Online   bool      `json:"online"`
	Replicas int       `json:"replicas"`
	LastSeen time.Time `json:"last_seen,omitzero"`
}
