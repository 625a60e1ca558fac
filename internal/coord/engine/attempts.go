package engine

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strings"
	"time"

	"github.com/google/uuid"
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

func (n *attemptNames) next(now time.Time) string {
	n.raise(now.UnixMilli())
	n.last++
	return formatAttempt(n.last, n.random)
}

// skip gives a millisecond that is above all names so far, and below no later one.
func (n *attemptNames) skip() int64 {
	millis := int64(n.last>>counterBits) + 1
	n.raise(millis)
	return millis
}

// made reports whether the attempt is one of this owner's.
func (n *attemptNames) made(attempt string) bool {
	return strings.HasSuffix(attempt, hex.EncodeToString(n.random[2:]))
}

func formatAttempt(count uint64, random [8]byte) string {
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:8], count>>counterBits<<16|0x7000|count&(1<<counterBits-1))
	copy(id[8:], random[:])
	id[8] = id[8]&0x3f | 0x80
	return id.String()
}

// attemptFloor sorts below every attempt of that millisecond or later.
func attemptFloor(millis int64) string {
	return formatAttempt(uint64(max(0, millis))<<counterBits, [8]byte{})
}

// attemptMillis gives the time in an attempt's name, or zero for another text.
func attemptMillis(attempt string) int64 {
	id, err := uuid.Parse(attempt)
	if err != nil {
		return 0
	}
	return int64(binary.BigEndian.Uint64(id[:8]) >> 16)
}
