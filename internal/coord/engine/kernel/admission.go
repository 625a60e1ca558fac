package kernel

import (
	"math"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Store is a driver's reading of the space in JetStream. All sizes are in bytes.
type Store struct {
	// Limit is the nearest of the limits that the journal counts against, or zero if none is known. Free is the space
	// that is left under that limit.
	Limit, Free int64
	// Expiring is the size of the journal without the entries of unfinished work. A driver needs to set it only when
	// little space is free.
	Expiring int64
	// DurableBytes is what [Kernel.DurableBytes] returned just before the reading.
	DurableBytes int64
	// Full says why no new work is admitted. It is empty if the store has room.
	Full string
	// Holder names the stream, account or server that has the limit. Mend tells an operator how to make room there.
	Holder, Mend string
}

// space accounts for the use of the store. New work may fill five sixths of the store, counting what unfinished work
// has yet to write. Results and retries, whose size cannot be foreseen, may fill more. The last part is reserved for
// moving entries to the end of the journal, so that the journal can be trimmed.
type space struct {
	Store
	// spent counts all the bytes that were admitted, and durable counts the part of them that is stored.
	spent, durable int64
	// pending has the admissions that durable does not include yet, oldest first.
	pending []admission
	// owed is the number of bytes that unfinished work is still expected to write.
	owed int64
	// refusing says that the latest reading found the store full, or that work has been refused for lack of space
	// since.
	refusing bool
}

// These divisors give the part of the store that must stay free: after the results of ordinary work, after those of the
// favoured work, and for moving entries. Only the first largeStore bytes of a store count.
const (
	partAfterResults, partAfterFavoured, partForMoving = 8, 12, 16

	largeStore = 512 << 20
)

// admission records the value of space.spent after an admission. The bytes count as stored once the gate has opened.
type admission struct {
	gate  Gate
	spent int64
}

// SetStore records a new reading of the store.
func (k *Kernel) SetStore(store Store) { k.space.Store, k.space.refusing = store, store.Full != "" }

// StoreLimit returns the store's limit in bytes, or zero if no limit is known.
func (k *Kernel) StoreLimit() int64 { return k.space.Limit }

// DurableBytes returns how many of the admitted bytes are already stored. A reading of the store that starts now
// includes those bytes.
func (k *Kernel) DurableBytes() int64 {
	s := &k.space
	for len(s.pending) > 0 && k.IsDurable(s.pending[0].gate) {
		s.durable, s.pending = s.pending[0].spent, s.pending[1:]
	}
	return s.durable
}

// Owe adds to the number of bytes that unfinished work is still expected to write. The argument may be negative.
func (k *Kernel) Owe(bytes int64) { k.space.owed += bytes }

// Spare returns the number of bytes that new work may use.
func (k *Kernel) Spare() int64 {
	const sixth = 6
	return k.freeBeyond(k.space.Limit/sixth) - k.space.owed*int64(k.Config.Shards)
}

// PausedForSpace reports whether all work must pause until entries have expired, because trimming needs the space that
// is left.
func (k *Kernel) PausedForSpace() bool {
	reserved := min(k.space.Limit, largeStore) / partForMoving
	return k.space.Free < reserved && k.space.Expiring > reserved
}

// freeBeyond returns the free bytes, less the reserve and less the admitted bytes that the latest reading does not
// include.
func (k *Kernel) freeBeyond(reserved int64) int64 {
	s := &k.space
	if s.Limit == 0 {
		return math.MaxInt64
	}
	return s.Free - (s.spent - s.DurableBytes) - reserved
}

func (k *Kernel) spend(bytes int64) {
	if s := &k.space; s.Limit > 0 {
		s.spent += bytes
		s.pending = append(s.pending, admission{k.Written() + 1, s.spent})
	}
}

// TakeRoom reserves bytes for work that is under way, and reports whether there was enough space. One piece of work may
// be favoured. It may use more of the store than the others, so that something always finishes.
func (k *Kernel) TakeRoom(bytes int64, favoured bool) bool {
	part := int64(partAfterResults)
	if favoured {
		part = partAfterFavoured
	}
	if k.freeBeyond(min(k.space.Limit, largeStore)/part) < bytes {
		return false
	}
	k.spend(bytes)
	return true
}

// Admit reserves space for new work, or returns the reason for refusing the work. It refuses early enough to leave
// space for finishing what was admitted before. The work writes bytes at once, and is expected to write owed bytes
// later.
func (k *Kernel) Admit(id string, bytes, owed int64) error {
	switch s := &k.space; {
	case k.history.Alarm != "":
		return protocol.Errorf(protocol.CodeUnavailable, id, "no new work is taken: %s", k.history.Alarm)
	case s.Full != "":
		return protocol.Errorf(protocol.CodeBusy, id, "busy: %s", s.Full)
	case k.Unfinished >= k.Config.MaxUnfinished:
		return protocol.Errorf(protocol.CodeBusy, id, "busy: shard %d has %d unfinished transactions, which is its limit; try again later",
			k.Config.Shard, k.Unfinished)
	case k.Spare() < bytes+owed:
		s.refusing = true
		return protocol.Errorf(protocol.CodeBusy, id,
			"busy: %s holds %d of %d bytes, and the rest is kept for finishing %d transactions: %s",
			s.Holder, s.Limit-s.Free, s.Limit, k.Unfinished, s.Mend)
	}
	k.spend(bytes)
	return nil
}
