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

// OrDefault returns Default for the empty namespace.
func (n Namespace) OrDefault() Namespace {
	if n == "" {
		return Default
	}
	return n
}

// Shard returns the shard of an id or a job's name: its 32-bit FNV-1a hash, modulo
// the number of shards.
func Shard(id string, shards int) int {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(id))
	return int(hash.Sum32() % uint32(shards)) //nolint:gosec // There are at most MaxShards.
}

func (n Namespace) subject(tokens ...string) string {
	return string(n) + "." + strings.Join(tokens, ".")
}

// stream joins the parts of a stream name with a character that no name may contain, so that two pairs of
// namespace and agent never share a stream name.
func (n Namespace) stream(parts ...string) string {
	return string(n) + "~" + strings.Join(parts, "~")
}

// Request returns the core NATS subject for initiators' requests to a shard.
func (n Namespace) Request(shard int) string { return n.subject("request", strconv.Itoa(shard)) }

// Operate returns the core NATS subject for operators' requests to a shard.
func (n Namespace) Operate(shard int) string { return n.subject("operate", strconv.Itoa(shard)) }

// Submit returns the subject of the queue. A transaction that is published there as JSON is kept until a
// coordinator has started it.
func (n Namespace) Submit() string { return n.subject("submit") }

// QueueStream returns the name of the stream that holds what was published on Submit.
func (n Namespace) QueueStream() string { return n.stream("queue") }

// Announce returns the core NATS subject for an agent's heartbeats. Pass "*" for all agents.
func (n Namespace) Announce(agent string) string { return n.subject("announce", agent) }

// DeafHeader marks the announcement of a replica that cannot read its consumers, or has not read them yet. Such a
// replica is registered, but does not count as online.
const DeafHeader = "Syncpoint-Deaf"

// RollCall returns the subject on which a coordinator asks every replica of every agent to announce itself now.
func (n Namespace) RollCall() string { return n.subject("rollcall") }

// Peers returns the subject for the coordinators' heartbeats.
func (n Namespace) Peers() string { return n.subject("peers") }

// Notice returns the subject for notices to operators.
func (n Namespace) Notice() string { return n.subject("notice") }

// Probe returns the subject on which one run of a job answers for as long as it is connected.
func (n Namespace) Probe(token string) string { return n.subject("probe", token) }

// AgentStream returns the name of the stream that holds the frames to and from one agent.
func (n Namespace) AgentStream(agent string) string { return n.stream("agent", agent) }

// AgentSubjects returns the wildcard that matches all subjects of AgentStream.
func (n Namespace) AgentSubjects(agent string) string { return n.subject("agent", agent, ">") }

// ToAgent returns the subject for frames to one replica of an agent, or to any replica if replica is empty.
func (n Namespace) ToAgent(agent, replica string) string {
	if replica == "" {
		return n.subject("agent", agent, "in")
	}
	return n.subject("agent", agent, "replica", replica)
}

// FromAgent returns the subject for an agent's frames to a shard.
func (n Namespace) FromAgent(agent string, shard int) string {
	return n.subject("agent", agent, "out", strconv.Itoa(shard))
}

// AgentConsumer returns the name of the consumer that reads ToAgent for the same replica.
func AgentConsumer(replica string) string {
	if replica == "" {
		return "in"
	}
	return "replica-" + replica
}

// ShardConsumer returns the name of the consumer that reads FromAgent for a shard.
func ShardConsumer(shard int) string { return "shard-" + strconv.Itoa(shard) }

// Journal returns the subject for appends to a shard's journal.
func (n Namespace) Journal(shard int) string { return n.subject("journal", strconv.Itoa(shard)) }

// JournalStream returns the name of the stream that holds a shard's journal.
func (n Namespace) JournalStream(shard int) string { return n.stream("journal", strconv.Itoa(shard)) }

// Events returns the subject for the frames of a shard's lifecycle events.
func (n Namespace) Events(shard int) string { return n.subject("events", strconv.Itoa(shard)) }

// EventSubjects returns the wildcard that matches all subjects of EventStream.
func (n Namespace) EventSubjects() string { return n.subject("events", "*") }

// EventStream returns the name of the stream that holds lifecycle events for the retention time.
func (n Namespace) EventStream() string { return n.stream("events") }

// RegistryStream returns the name of the stream that holds the namespace's layout and its agents' declarations.
func (n Namespace) RegistryStream() string { return n.stream("registry") }

// RegistrySubjects returns the wildcard that matches all subjects of RegistryStream.
func (n Namespace) RegistrySubjects() string { return n.subject("registry", ">") }

// Layout returns the subject under which the namespace's number of shards is stored.
func (n Namespace) Layout() string { return n.subject("registry", "layout") }

// Declaration returns the subject under which an agent's declaration is stored. Pass "*" for all agents.
func (n Namespace) Declaration(agent string) string { return n.subject("registry", "agent", agent) }

// UnreadableStream returns the name of the stream that keeps the latest records that could not be parsed.
func (n Namespace) UnreadableStream() string { return n.stream("unreadable") }

// Unreadable returns the subject for records to or from an agent that could not be parsed. Pass "*" for all
// agents.
func (n Namespace) Unreadable(agent string) string { return n.subject("unreadable", agent) }
