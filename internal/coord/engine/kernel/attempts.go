package kernel

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
)

// attemptNames generates the names of attempts. They are UUIDv7s that always increase and never fall below a journalled
// watermark, whatever the clock does. Their random part is derived from the epoch, so two owners never generate the
// same name.
type attemptNames struct {
	// last is a time in Unix milliseconds, shifted left by counterBits, plus a counter. The next name is above it.
	last   uint64
	random [8]byte
}

const counterBits = 12

func (n *attemptNames) start(epoch string, floor int64) {
	sum := sha256.Sum256([]byte(epoch))
	copy(n.random[:], sum[:])
	n.raise(floor)
}

func (n *attemptNames) raise(millis int64) {
	n.last = max(n.last, uint64(max(0, millis))<<counterBits)
}

// NewAttempt returns the name of a new attempt.
func (k *Kernel) NewAttempt() string {
	n := &k.names
	n.raise(k.Now.UnixMilli())
	n.last++
	return formatAttempt(n.last, n.random)
}

// Replayed records an attempt from the journal, so that all later names sort above it.
func (k *Kernel) Replayed(attempt string) { k.names.raise(AttemptMillis(attempt) + 1) }

// SkipMillisecond returns a time, in Unix milliseconds, that separates the names: all names so far have an earlier
// time, and no later name will.
func (k *Kernel) SkipMillisecond() int64 {
	millis := int64(k.names.last>>counterBits) + 1
	k.names.raise(millis)
	return millis
}

// RaiseFloor journals that neither this owner nor a later owner will name an attempt with a time before millis. It
// returns the entry's gate.
func (k *Kernel) RaiseFloor(millis int64) Gate {
	k.names.raise(millis)
	k.history.Floor = max(k.history.Floor, millis)
	return k.Write(&format.Entry{Kind: format.EntryWatermark, Floor: millis})
}

// Made reports whether this owner named the attempt.
func (k *Kernel) Made(attempt string) bool {
	return strings.HasSuffix(attempt, hex.EncodeToString(k.names.random[2:]))
}

func formatAttempt(count uint64, random [8]byte) string {
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:8], count>>counterBits<<16|0x7000|count&(1<<counterBits-1))
	copy(id[8:], random[:])
	id[8] = id[8]&0x3f | 0x80
	return id.String()
}

// AttemptFloor returns a name that sorts below every attempt of the given Unix millisecond or later.
func AttemptFloor(millis int64) string {
	return formatAttempt(uint64(max(0, millis))<<counterBits, [8]byte{})
}

// Before returns a name that sorts just below the attempt, and that rises with the sequence. It serves as the watermark
// when an unfinished attempt holds the watermark back. An agent stores the journal's position only when the watermark
// has risen, so even that watermark must keep rising.
func Before(attempt string, sequence uint64) string {
	const timeAndCount = len("01234567-0123-7012-")
	return min(attempt, fmt.Sprintf("%.*s8000-%012x", timeAndCount, attempt, sequence))
}

// AttemptMillis returns the time in an attempt's name, in Unix milliseconds, or zero if the name is not a UUID.
func AttemptMillis(attempt string) int64 {
	id, err := uuid.Parse(attempt)
	if err != nil {
		return 0
	}
	return int64(binary.BigEndian.Uint64(id[:8]) >> 16)
}
