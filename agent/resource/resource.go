// Package resource is the interface between an agent and the store that its
// operations change.
//
// A resource provides local transactions, prepared transactions if it has them, and a table of markers. The agent
// builds everything else from those: votes, the last-agent decision, try/confirm/cancel, and steps and
// compensations that take effect once.
//
// A marker is a row, keyed by attempt and branch, that is written in the same
// transaction as the work. It therefore exists exactly when the work has
// committed, and a second run of the work finds it. A marker that is written
// first, by a rollback, bars the work for good.
//
// Package resourcetest checks an implementation against this contract.
package resource

import (
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Resource is a store whose transactions are handed to operations as a Tx. Its
// methods are called from many goroutines, and from several replicas at once.
//
// Finish, Mark, Read, Recover and Sweep are the finishing methods. They must use connections that no session can
// take, and wait for a lock only briefly before they return [ErrBusy].
//
// After an error that this package does not name, the agent takes the effect of
// the call to be unknown.
//
// The agent reports to others what Mark and Read return, so the marker must be as durable as a fresh commit, with
// the replication that the store is set up for. A database may make a commit visible before it is that durable.
type Resource[Tx any] interface {
	// Open makes the resource's tables if they are missing. It is called again
	// after an error, and may be called again after Close.
	Open(ctx context.Context, owner Owner) (Traits, error)

	// Begin starts a local transaction that holds the claim. It returns [ErrMarked] or [ErrStale] if the work must
	// not run, [ErrBusy] if another session or a prepared transaction holds the claim, and [ErrConflict] if no
	// connection or database-wide lock came free in time. The session outlives ctx.
	Begin(ctx context.Context, claim Claim) (Session[Tx], error)

	// Finish commits or rolls back a prepared transaction. It returns [ErrNotPrepared] if there is none under the
	// key, and [ErrBusy] if another connection holds it. A transaction that is [Prepared.OnePhase] is committed
	// even if commit is false, and Finish then returns [ErrNotPrepared].
	Finish(ctx context.Context, key protocol.BranchKey, commit bool) error

	// Mark stores the marker, in a transaction of its own, unless the key already has a marker. It returns the
	// marker that the key has afterwards. If the key has no marker and is below the watermark, Mark stores nothing
	// and returns [ErrStale]. A marker in StateForced is stored whatever the watermark is.
	Mark(ctx context.Context, key protocol.BranchKey, marker Marker) (Marker, error)

	// Read returns the committed marker of the key, or [ErrNoMarker].
	Read(ctx context.Context, key protocol.BranchKey) (Marker, error)

	// Recover lists what this owner has left open, and nothing of any other owner.
	Recover(ctx context.Context) (Recovery, error)

	// Sweep stores the watermark unless a higher one is stored, and then deletes the markers below it, except the
	// open ones: those in StateReserved or StateForced.
	Sweep(ctx context.Context, watermark Watermark) error

	// Close releases what Open made. Prepared transactions stay prepared.
	Close() error
}

// Session is one local transaction. One goroutine uses it at a time. It ends with
// one call of Prepare, Commit or Rollback, whatever that call returns.
type Session[Tx any] interface {
	// Tx returns the handle that operations work with.
	Tx() Tx

	// Changed reports whether an operation has changed anything. When unsure, it reports true. It returns
	// [ErrAborted] if the transaction can no longer commit.
	Changed(ctx context.Context) (bool, error)

	// Prepare writes the marker and prepares the transaction. Like Commit, it returns [ErrMarked], [ErrStale] or
	// [ErrAborted] if it rolled back instead.
	Prepare(ctx context.Context, marker Marker) error

	// Commit writes the marker and commits.
	Commit(ctx context.Context, marker Marker) error

	// Rollback discards the transaction, and its connection too if it has to.
	Rollback(ctx context.Context)
}

// Owner is the agent that a resource works for. Owners that share a database see
// nothing of each other. Both names have only letters, digits, '-' and '_'.
type Owner struct {
	Namespace string
	Agent     string
}

// Traits describe an opened resource.
type Traits struct {
	// Name is the kind of resource, such as "postgres".
	Name string
	// CanPrepare says that Session.Prepare works.
	CanPrepare bool
	// Stateless says that there are neither transactions nor markers, so that an
	// operation may run more than once.
	Stateless bool
	// Sessions is how many sessions can work at once.
	Sessions int
	// Probes says that Begin honours Claim.Probe.
	Probes bool
	// IsConflict reports whether an operation's error is a lock timeout, a deadlock
	// or a serialization failure. It may be nil.
	IsConflict func(error) bool
	// IsConstraint reports whether an operation's error is the violation of a unique key,
	// a foreign key, a check or NOT NULL. It may be nil.
	IsConstraint func(error) bool
	// Place distinguishes the store from a copy that has the same markers, such as a copy loaded from a dump. It
	// is empty if the resource cannot tell them apart.
	Place string
	// Identity is set only by a store that ends with its process. In any other store, the agent writes an identity
	// itself.
	Identity string
}

// Claim is the right to write the marker of a key.
type Claim struct {
	Key protocol.BranchKey
	// From is empty for new work: the key must have no marker, and must not be below the watermark. Otherwise the
	// key must have a marker in this state, which the session replaces, and the watermark does not matter. If that
	// marker is missing or in another state, the error is [ErrMarked].
	From State
	// LockWait bounds each wait for a lock. It is above zero, and a resource may
	// round it up.
	LockWait time.Duration
	// Probe, if it is above zero, replaces LockWait for the operations' own statements. It is a few milliseconds,
	// so that work on a locked row fails quickly, and can then wait in the agent without holding a connection.
	Probe time.Duration
	// Peers names the transaction's other agents. Recover returns them with a prepared transaction.
	Peers []string
	// OnePhase says that the session will not be prepared. A resource may then begin a simpler kind of
	// transaction, and return [ErrNotOnePhase] if the work turns out to need more.
	OnePhase bool
}

// Marker is what a resource remembers about a branch.
type Marker struct {
	State State
	// Detail is the agent's own JSON, of up to one mebibyte. It may be empty.
	Detail []byte
}

// State is the state of a [Marker].
type State string

// The values of [State].
const (
	// StateCommitted marks work that is done.
	StateCommitted State = "committed"
	// StateRolledBack marks work that was refused, barred or undone.
	StateRolledBack State = "rolled_back"
	// StateReserved marks a try that awaits its confirm or cancel. It is open.
	StateReserved State = "reserved"
	// StateForced marks a forced decision that has yet to be reported. It is open.
	StateForced State = "forced"
	// StateNote marks a fact that is kept beside a branch.
	StateNote State = "note"
)

// Recovery is what a resource holds open.
type Recovery struct {
	Prepared []Prepared
	// Open has the markers in StateReserved and StateForced.
	Open       []Stored
	Watermarks []Watermark
	// Traits, if it is not nil, holds the current CanPrepare and Place of a store whose settings can change while
	// it is open.
	Traits *Traits
}

// Prepared is a prepared transaction, as it can be seen from outside.
type Prepared struct {
	Key   protocol.BranchKey
	Peers []string
	// Since is when the transaction was prepared. It is zero if the database does not report that.
	Since time.Time
	// OnePhase marks a transaction whose Commit was interrupted, and which the database kept as prepared. It may
	// have been reported as committed, so it must be committed.
	OnePhase bool
}

// Stored is a marker with its key.
type Stored struct {
	Key protocol.BranchKey
	Marker
}

// Watermark says that all attempts of one journal below Attempt are finished at
// this agent.
type Watermark struct {
	// Sighting names the journal, and the position at which it issued the watermark.
	protocol.Sighting
	Attempt string
}

// The errors that have a meaning to the agent. They may be wrapped.
var (
	ErrMarked      = errors.New("the branch has a marker already")
	ErrStale       = errors.New("the attempt is below the watermark")
	ErrBusy        = errors.New("another connection holds the branch")
	ErrConflict    = errors.New("a lock was not free in time")
	ErrAborted     = errors.New("the database has aborted the transaction, after an error that the operation did not return")
	ErrNotPrepared = errors.New("no such prepared transaction")
	ErrNoMarker    = errors.New("the branch has no marker")
	// ErrNotOnePhase, from an operation's statement, makes the agent run the work again at once without
	// Claim.OnePhase.
	ErrNotOnePhase = errors.New("the work needs a transaction that can be prepared")
	// ErrIncompatible, from Open, stops the agent. After any other error, the agent calls Open again.
	ErrIncompatible = errors.New("incompatible")
)
