package twophase

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Tx is one attempt of a two-phase transaction.
type Tx struct {
	format.TxState
	Branches []*Branch
	role     role

	m     *Machine
	k     *kernel.Kernel
	timer kernel.Timer
	// gate is the gate of the transaction's latest entry. All its effects wait until that entry is durable.
	gate    kernel.Gate
	storage storage
	// recovered says that an earlier owner started the attempt.
	recovered bool
	// repeatable says that the coordinator has the work, and may run it again in a new attempt.
	repeatable bool
	// ordered says that the branches get their work one at a time, in agent order.
	ordered bool
	// voteBy is the deadline for votes. decided is the time of the decision, or of the takeover.
	voteBy, decided time.Time
	waiters         kernel.Waiters
	conversation    conversation
	children        []*Tx
	// wave is the event that started the running wave. It is empty between waves.
	wave        protocol.EventKind
	waveStarted time.Time
	// operatorRef makes a repeat of the last operator request harmless.
	operatorRef string
}

// role says where a transaction's work comes from, and who asks for its decision.
type role uint8

const (
	// roleSubmitted has all its work from the start, from an initiator or from a saga's step.
	roleSubmitted role = iota
	// roleConversation gets its work call by call, and its initiator then asks for the commit.
	roleConversation
	// roleSubordinate is a conversation of an agent's operation. It votes, and its superior decides.
	roleSubordinate
	// roleManaged is a conversation that votes to a transaction manager outside Syncpoint.
	roleManaged
)

// storage says how far the journal knows an attempt.
type storage uint8

const (
	// inMemory means that the attempt has no entry. It is presumed to have rolled back if its owner is lost.
	inMemory storage = iota
	journalled
	// archived means that the finished entry has been written. The attempt leaves memory when that entry is
	// durable.
	archived
)

// Branch is one agent's part of a transaction.
type Branch struct {
	format.Branch
	// Session names the open local transaction, and Done counts its operations.
	Session string
	Done    int

	work    work
	contact contact
	link    link
	// counted says that the branch is part of its agent's load.
	counted bool
}

// work is what a branch's operations need from its database. A branch's value only ever increases.
type work uint8

const (
	// reads means that all the operations are declared read-only.
	reads work = iota
	changes
	// cannotPrepare means that the branch has to be the last agent.
	cannotPrepare
)

// contact is what has passed between the coordinator and a branch's agent.
type contact uint8

const (
	unsent contact = iota
	// sent means that the agent may have received work.
	sent
	// silent means that the agent did not vote in time.
	silent
	// asked means that a last agent has been asked for its final answer, and may be rolling back.
	asked
)

func (t *Tx) converses() bool  { return t.role != roleSubmitted }
func (t *Tx) isArchived() bool { return t.storage == archived }
func (t *Tx) ownsID() bool     { return !t.Abandoned && t.Superior == nil }

// isOpen reports whether the transaction is a conversation that nobody has ended.
func (t *Tx) isOpen() bool {
	return t.State == protocol.StateActive || t.State == protocol.StateRollbackRequired
}

func (t *Tx) timeout() time.Duration {
	return cmp.Or(time.Duration(t.Options.Timeout), protocol.DefaultTimeout)
}

// branchOf returns an agent's branch, or nil. It skips a branch in which the agent is only the resolver, because
// the same agent may also have work of its own.
func (t *Tx) branchOf(agent string) *Branch {
	for _, b := range t.Branches {
		if b.Agent == agent && b.Holder == "" {
			return b
		}
	}
	return nil
}

func (t *Tx) lastAgent() *Branch {
	for _, b := range t.Branches {
		if b.Last {
			return b
		}
	}
	return nil
}

// ended reports whether the branch needs no further message.
func (b *Branch) ended() bool {
	return b.State == protocol.StateCommitted || b.State == protocol.StateRolledBack || b.State == protocol.StateReadOnly
}

func (b *Branch) publishes() bool { return b.Agent == protocol.Publisher }

// decision returns what the branch of a decided attempt must do. A branch whose yes vote was not counted, such as
// a duplicate of a branch that voted read-only, rolls back.
func (b *Branch) decision() protocol.Outcome {
	if b.Commits {
		return protocol.Committed
	}
	return protocol.RolledBack
}

func (b *Branch) key(t *Tx) protocol.BranchKey {
	return t.k.Key(t.Attempt, strconv.Itoa(slices.Index(t.Branches, b)))
}

func (t *Tx) wrongState(why string) error {
	return protocol.Errorf(protocol.CodeWrongState, t.ID, "it is %s: %s", t.state(), why)
}
