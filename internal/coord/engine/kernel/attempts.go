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

// attemptNames makes UUIDv7s that only grow and never fall below a journalled
// watermark, whatever the clock does. Their random part comes from the epoch, so
// two owners never make the same one.
type attemptNames struct {
	// last is milliseconds, shifted left by the twelve bits of a counter.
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

// NewAttempt gives the next name.
func (k *Kernel) NewAttempt() string {
	n := &k.names
	n.raise(k.Now.UnixMilli())
	n.last++
	return formatAttempt(n.last, n.random)
}

// Replayed keeps all later names above one that the journal has.
func (k *Kernel) Replayed(attempt string) { k.names.raise(AttemptMillis(attempt) + 1) }

// SkipMillisecond gives a millisecond that is above all names so far, and below no later one.
func (k *Kernel) SkipMillisecond() int64 {
	millis := int64(k.names.last>>counterBits) + 1
	k.names.raise(millis)
	return millis
}

// RaiseFloor journals that no attempt, of this owner or a later one, will be named below that millisecond.
func (k *Kernel) RaiseFloor(millis int64) Gate {
	k.names.raise(millis)
	k.history.Floor = max(k.history.Floor, millis)
	return k.Write(&format.Entry{Kind: format.EntryWatermark, Floor: millis})
}

// Made reports whether the attempt is one of this owner's.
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

// AttemptFloor sorts below every attempt of that millisecond or later.
func AttemptFloor(millis int64) string {
	return formatAttempt(uint64(max(0, millis))<<counterBits, [8]byte{})
}

// Before gives a name just below an attempt's, which rises with the sequence. An agent stores the journal's
// position only with a watermark that has risen, and one that an attempt holds back must do so too.
func Before(attempt string, sequence uint64) string {
	const timeAndCount = len("01234567-0123-7012-")
	return min(attempt, fmt.Sprintf("%.*s8000-%012x", timeAndCount, attempt, sequence))
}

// AttemptMillis gives the time in an attempt's name, or zero for another text.
func AttemptMillis(attempt string) int64 {
	id, err := uuid.Parse(attempt)
	if err != nil {
		return 0
	}
	return int64(binary.BigEndian.Uint64(id[:8]) >> 16)
}
