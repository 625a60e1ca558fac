package protocol

import "time"

// Declaration describes an agent and its operations. The agent sends it with each heartbeat, and coordinators
// store it, so an agent that is down is still known.
type Declaration struct {
	Name       string               `json:"name"`
	Operations map[string]Operation `json:"operations,omitempty"`
	// Resource names the kind of resource, such as "postgres".
	Resource string `json:"resource,omitempty"`
	// Database is the identity of the database that holds the agent's markers. Coordinators refuse a replica that
	// is connected to another database.
	Database string `json:"database,omitempty"`
	// CanPrepare says that the resource has prepared transactions.
	CanPrepare bool `json:"can_prepare,omitempty"`
	// Stateless says that the resource keeps no markers. Such an agent is never a last agent, is treated as if it
	// had set PresumeNothing, and is sent its operations again with each decision.
	Stateless bool `json:"stateless,omitempty"`
	// Keeps says that the agent understands [KindSweep], so a long wait of one attempt does not delay the deletion
	// of other attempts' markers.
	Keeps bool `json:"keeps,omitempty"`
	// PresumeNothing makes the coordinator journal a transaction before it asks this agent to prepare, and repeat
	// the outcome to the agent until it acknowledges.
	PresumeNothing bool `json:"presume_nothing,omitempty"`
	// PlainDatabase makes WaitNo the default for transactions in which this agent is the first to get work.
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
	// Optional names the arguments that may be left out. If Closed is set, an argument that is neither required
	// nor optional is an error.
	Optional []string `json:"optional,omitempty"`
	Closed   bool     `json:"closed,omitempty"`
	// Nested names the fields within arguments, such as "lines.count".
	Nested []string `json:"nested,omitempty"`
	// Hidden names the arguments that are never shown in a [Result], such as "card.number". "*" hides all
	// arguments.
	Hidden []string `json:"hidden,omitempty"`
	// ReadOnly says that the operation changes nothing, so it never needs to prepare.
	ReadOnly bool `json:"read_only,omitempty"`
	// Reserves marks a try/confirm/cancel operation, which can take part in two-phase commit even on a resource
	// without prepared transactions.
	Reserves bool `json:"reserves,omitempty"`
	// Compensable says that a saga can undo the operation.
	Compensable bool `json:"compensable,omitempty"`
	// Function marks a saga's function, which can be started as a saga but not called as an operation.
	Function bool `json:"function,omitempty"`
}

// Announcement is a replica's heartbeat. The first one registers the agent.
type Announcement struct {
	Version int `json:"version"`
	// Replica is a UUIDv7 that the process picks at each start.
	Replica     string      `json:"replica"`
	Declaration Declaration `json:"declaration"`
	// Place distinguishes copies of a database that have the same identity. Replicas that run at the same time
	// must report the same Place.
	Place string `json:"place,omitempty"`
	// Replaces is the identity of the database that the agent is leaving on purpose.
	Replaces string `json:"replaces,omitempty"`
	// Seen lists the furthest journal positions that the replica has seen. A coordinator compares them with its
	// journal to detect lost entries.
	Seen []Sighting `json:"seen,omitempty"`
	// Leaving is set on the last announcement before a replica stops.
	Leaving bool `json:"leaving,omitempty"`
}

// Sighting is a position that has been seen in one shard's journal.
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
