// Package sqlstore has what the SQL resources share: the rules for keys, markers
// and waits, and for those built on database/sql, the statements on the marker
// tables and the handle that operations work with. It imports no driver.
package sqlstore

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// Format is the version of the tables' layout, as syncpoint_format stores it.
	Format = 1
	// SweepBatch bounds the markers that one transaction of a sweep deletes.
	SweepBatch = 1000
	// OpenStates is the SQL list of the states that a sweep leaves alone.
	OpenStates = "('" + string(resource.StateReserved) + "', '" + string(resource.StateForced) + "')"

	maxDetailBytes = 1 << 20
	keyAlphabet    = "abcdefghijklmnopqrstuvwxyz0123456789.-"
	nameAlphabet   = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
)

var (
	// ErrClosed is the answer of a resource that is not open.
	ErrClosed = errors.New("the resource is not open")
	// ErrEnded is the answer of a session that has ended.
	ErrEnded = errors.New("the session has ended")
)

// CheckFormat refuses tables that this release cannot read.
func CheckFormat(stored int) error {
	if stored != Format {
		return fmt.Errorf("%w: the syncpoint tables have format %d, and this release knows only format %d: run the release that wrote them",
			resource.ErrIncompatible, stored, Format)
	}
	return nil
}

// OwnerName is the value of the owner column.
func OwnerName(owner resource.Owner) (string, error) {
	if !IsName(owner.Namespace) || !IsName(owner.Agent) {
		return "", fmt.Errorf("namespace %.80q and agent %.80q must each have 1 to %d letters, digits, '-' or '_'",
			owner.Namespace, owner.Agent, protocol.MaxNameBytes)
	}
	return owner.Namespace + "." + owner.Agent, nil
}

// IsName reports whether text can be the name of a namespace or an agent.
func IsName(text string) bool { return spelled(text, nameAlphabet, protocol.MaxNameBytes) }

func spelled(text, alphabet string, limit int) bool {
	return text != "" && len(text) <= limit && strings.Trim(text, alphabet) == ""
}

// CheckKey refuses a key that a column would cut short, or that could not stand
// between quotes. Keys come off the wire, and the statements of two-phase commit
// take no parameters.
func CheckKey(key protocol.BranchKey) error {
	if !spelled(key.Journal, keyAlphabet, 16) || key.Shard < 0 || key.Shard > 255 ||
		!spelled(key.Attempt, keyAlphabet, 36) || !spelled(key.Branch, keyAlphabet, 20) {
		return fmt.Errorf("journal %.40q, shard %d, attempt %.40q and branch %.40q are not a valid key",
			key.Journal, key.Shard, key.Attempt, key.Branch)
	}
	return nil
}

// ParseKey puts together a key from the parts of a prepared transaction's name.
func ParseKey(journal, shard, attempt, branch string) (key protocol.BranchKey, ok bool) {
	number, err := strconv.Atoi(shard)
	key = protocol.BranchKey{Journal: journal, Shard: number, Attempt: attempt, Branch: branch}
	return key, err == nil && CheckKey(key) == nil
}

// CheckWatermark refuses a watermark that cannot be compared with keys. A stored
// one is never lowered, so it would bar work for good.
func CheckWatermark(w resource.Watermark) error {
	if CheckKey(protocol.BranchKey{Journal: w.Journal, Shard: w.Shard, Attempt: w.Attempt, Branch: "0"}) != nil {
		return fmt.Errorf("journal %.40q, shard %d and attempt %.40q are not a valid watermark", w.Journal, w.Shard, w.Attempt)
	}
	return nil
}

// CheckMarker refuses a marker that the contract does not allow.
func CheckMarker(marker resource.Marker) error {
	if len(marker.Detail) > maxDetailBytes {
		return fmt.Errorf("a marker's detail has %d bytes, and the limit is %d", len(marker.Detail), maxDetailBytes)
	}
	switch marker.State {
	case resource.StateCommitted, resource.StateRolledBack, resource.StateReserved, resource.StateForced, resource.StateNote:
		return nil
	}
	return fmt.Errorf("%.40q is not a state of a marker", marker.State)
}

// Admit says whether a claim may run, given the state of the key's marker and the
// journal's watermark. Each is empty when there is none.
func Admit(claim resource.Claim, state resource.State, watermark string) error {
	switch {
	case state != claim.From:
		return resource.ErrMarked
	case claim.From == "" && claim.Key.Attempt < watermark:
		return resource.ErrStale
	}
	return nil
}

// Digest shortens names to 16 hexadecimal digits.
func Digest(names ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(names, "\x00")))
	return hex.EncodeToString(sum[:8])
}

// Because joins an error of the contract to its cause, which may be nil.
func Because(meaning, cause error) error {
	if cause == nil {
		return meaning
	}
	return fmt.Errorf("%w: %w", meaning, cause)
}

// Unsafe is the error of work that could not be made atomic with its marker. It matches
// [resource.ErrAborted], so it is a refusal.
type Unsafe string

func (u Unsafe) Error() string { return string(u) }

// Is implements the interface of [errors.Is].
func (Unsafe) Is(target error) bool { return target == resource.ErrAborted }

// ForeignWrite is the error of a write through one of PostgreSQL's foreign tables.
func ForeignWrite(table string) error {
	return Unsafe(table + " is a foreign table, whose server commits apart from this one: give that database an agent of its own")
}

// EndedByOperation is the error of an operation that tries to begin or end a transaction.
func EndedByOperation(verb string) error {
	return Unsafe(verb + " is not allowed, as the agent begins and ends the transaction: " +
		"return nil to commit or an error to roll back, or use a savepoint")
}
