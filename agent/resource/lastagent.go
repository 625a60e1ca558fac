package resource

import (
	"context"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// LastAgent is a transaction in the initiator's own process, whose commit is the decision.
// Packages postgres, mysql and sqlite make one from a transaction that a program has open.
//
// A LastAgent dies with the process, so it commits a marker together with its work. If the initiator does not
// report the decision, the coordinator asks the resolver: an agent on the same database, in any process. Exactly
// one of Decide and Rollback is called, once.
type LastAgent interface {
	// Resolver returns the name of the resolver.
	Resolver() string
	// Decide is called when every other branch has voted yes. To commit, it stores a marker in
	// StateCommitted under the handoff's key, unless the key has one or is below the watermark.
	//
	// It returns protocol.Committed; or protocol.RolledBack, with the cause, if it is sure that nothing was
	// committed; or protocol.Unknown, with the cause. A commit that is not known to be durable must be reported as
	// unknown, and the resolver then establishes the outcome.
	Decide(ctx context.Context, handoff Handoff) (protocol.Outcome, error)
	// Rollback is called when there will be no handoff.
	Rollback(ctx context.Context)
}

// Handoff hands the decision to a [LastAgent].
type Handoff struct {
	// Owner is the resolver.
	Owner Owner
	Key   protocol.BranchKey
	// Database, if it is set, is the identity of the resolver's database: the last twelve
	// characters of its watermark in [PresenceJournal].
	Database string
	// Failure is the error of the block that did the work, or nil. The last agent still decides. The
	// implementations in this module roll back if Failure is set.
	Failure error
}

// PresenceJournal is the journal of a watermark that each agent stores when it starts. A
// LastAgent looks for it, to be sure that its resolver is on the same database.
const PresenceJournal = "0000000000000000"
