// Package subjects has the name of every subject, stream and consumer that
// Syncpoint uses, and the checks on the names that go into them.
//
// Programs need it to write NATS permissions or to watch the traffic:
//
//	nats sub 'syncpoint.agent.>'
package subjects

import (
	"hash/fnv"
	"strconv"
	"strings"
)

// Namespace keeps one deployment apart from others on the same NATS and the same
// databases. It is the first token of every subject.
type Namespace string

// Default is the namespace of a deployment that names none.
const Default Namespace = "syncpoint"

// MaxShards bounds the shards of a namespace.
const MaxShards = 256

// OrDefault gives Default for the empty namespace.
func (n Namespace) OrDefault() Namespace {
	if n == "" {
		return Default
	}
	return n
}

// Shard gives the shard of an id or a job's name: its 32-bit FNV-1a hash, modulo
// the number of shards.
func Shard(id string, shards int) int {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(id))
	return int(hash.Sum32() % uint32(shards)) //nolint:gosec // There are at most MaxShards.
}

func (n Namespace) subject(tokens ...string) string {
	return string(n) + "." + strings.Join(tokens, ".")
}

// stream joins with a character that no name may have, so that two pairs of
// namespace and agent never give one stream name.
func (n Namespace) stream(parts ...string) string {
	return string(n) + "~" + strings.Join(parts, "~")
}

// Request takes initiators' requests for a shard, over core NATS.
func (n Namespace) Request(shard int) string { return n.subject("request", strconv.Itoa(shard)) }

// Operate takes operators' requests for a shard, over core NATS.
func (n Namespace) Operate(shard int) string { return n.subject("operate", strconv.Itoa(shard)) }

// Submit takes a transaction as JSON, and keeps it until a coordinator has started it.
func (n Namespace) Submit() string { return n.subject("submit") }

// QueueStream holds what was published on Submit.
func (n Namespace) QueueStream() string { return n.stream("queue") }

// Announce takes an agent's heartbeats, over core NATS. Pass "*" for all agents.
func (n Namespace) Announce(agent string) string { return n.subject("announce", agent) }

// DeafHeader marks the announcement of a replica that cannot read its consumers, or has not yet.
// It is registered, and does not count as online.
const DeafHeader = "Syncpoint-Deaf"

// RollCall asks every replica of every agent to announce itself now.
func (n Namespace) RollCall() string { return n.subject("rollcall") }

// Peers takes the coordinators' heartbeats.
func (n Namespace) Peers() string { return n.subject("peers") }

// Notice takes the notices for operators.
func (n Namespace) Notice() string { return n.subject("notice") }

// Probe is answered by one run of a job for as long as it is connected.
func (n Namespace) Probe(token string) string { return n.subject("probe", token) }

// AgentStream holds the frames to and from one agent.
func (n Namespace) AgentStream(agent string) string { return n.stream("agent", agent) }

// AgentSubjects matches all subjects of AgentStream.
func (n Namespace) AgentSubjects(agent string) string { return n.subject("agent", agent, ">") }

// ToAgent takes frames for one replica of an agent, or for any if replica is empty.
func (n Namespace) ToAgent(agent, replica string) string {
	if replica == "" {
		return n.subject("agent", agent, "in")
	}
	return n.subject("agent", agent, "replica", replica)
}

// FromAgent takes an agent's frames for a shard.
func (n Namespace) FromAgent(agent string, shard int) string {
	return n.subject("agent", agent, "out", strconv.Itoa(shard))
}

// AgentConsumer reads ToAgent.
func AgentConsumer(replica string) string {
	if replica == "" {
		return "in"
	}
	return "replica-" + replica
}

// ShardConsumer reads FromAgent.
func ShardConsumer(shard int) string { return "shard-" + strconv.Itoa(shard) }

// Journal takes the appends to a shard's journal.
func (n Namespace) Journal(shard int) string { return n.subject("journal", strconv.Itoa(shard)) }

// JournalStream holds a shard's journal.
func (n Namespace) JournalStream(shard int) string { return n.stream("journal", strconv.Itoa(shard)) }

// Events takes the frames of a shard's lifecycle events.
func (n Namespace) Events(shard int) string { return n.subject("events", strconv.Itoa(shard)) }

// EventSubjects matches all subjects of EventStream.
func (n Namespace) EventSubjects() string { return n.subject("events", "*") }

// EventStream holds the lifecycle events of the retention time.
func (n Namespace) EventStream() string { return n.stream("events") }

// RegistryStream holds the namespace's layout and its agents' declarations.
func (n Namespace) RegistryStream() string { return n.stream("registry") }

// RegistrySubjects matches all subjects of RegistryStream.
func (n Namespace) RegistrySubjects() string { return n.subject("registry", ">") }

// Layout holds the namespace's number of shards.
func (n Namespace) Layout() string { return n.subject("registry", "layout") }

// Declaration holds an agent's declaration. Pass "*" for all agents.
func (n Namespace) Declaration(agent string) string { return n.subject("registry", "agent", agent) }

// UnreadableStream keeps the latest records that could not be parsed.
func (n Namespace) UnreadableStream() string { return n.stream("unreadable") }

// Unreadable takes a record to or from an agent that could not be parsed. Pass
// "*" for all agents.
func (n Namespace) Unreadable(agent string) string { return n.subject("unreadable", agent) }
