package kernel

import (
	"math"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Store is what a driver has read of the room in JetStream.
type Store struct {
	// Limit is the nearest one that the journal counts against, or zero, and Free what is left of it.
	Limit, Free int64
	// Expiring is what the journal holds besides unfinished work. It is needed only where little is free.
	Expiring int64
	// DurableBytes is what [Kernel.DurableBytes] gave before the reading.
	DurableBytes int64
	// Full says why no new work is taken, if none is.
	Full string
	// Holder names what has the limit, and Mend says how to give it room.
	Holder, Mend string
}

// room shares the store out. New work may take it to five sixths, counting what the unfinished work is
// still to write. Results and retries, which cannot be foreseen, may take more. The last part is for moving
// entries forward, so that the journal can be trimmed.
type room struct {
	Store
	// spent counts the bytes of all that was let in, and durable those that have reached the store.
	spent, durable int64
	pending        []spending
	owed           int64
	// short says that work has been refused for room since the last reading.
	short bool
}

// These are the parts of the store, or of its first largeStore bytes, that must stay free.
const (
	partAfterResults, partAfterFavoured, partForMoving = 8, 12, 16

	largeStore = 512 << 20
)

type spending struct {
	gate  Gate
	spent int64
}

// SetStore takes a reading.
func (k *Kernel) SetStore(store Store) { k.room.Store, k.room.short = store, store.Full != "" }

// StoreLimit is zero if none is known.
func (k *Kernel) StoreLimit() int64 { return k.room.Limit }

// DurableBytes marks how much of what was let in a reading that starts now will include.
func (k *Kernel) DurableBytes() int64 {
	r := &k.room
	for len(r.pending) > 0 && k.IsDurable(r.pending[0].gate) {
		r.durable, r.pending = r.pending[0].spent, r.pending[1:]
	}
	return r.durable
}

// Owe changes the bytes that unfinished work is expected to write yet.
func (k *Kernel) Owe(bytes int64) { k.room.owed += bytes }

// Spare gives the bytes that new work may take.
func (k *Kernel) Spare() int64 {
	const sixth = 6
	return k.freeBeyond(k.room.Limit/sixth) - k.room.owed*int64(k.Config.Shards)
}

// PausedForSpace reports whether all work must pause until entries have expired, as the room that is left is that
// which trimming needs.
func (k *Kernel) PausedForSpace() bool {
	kept := min(k.room.Limit, largeStore) / partForMoving
	return k.room.Free < kept && k.room.Expiring > kept
}

func (k *Kernel) freeBeyond(kept int64) int64 {
	r := &k.room
	if r.Limit == 0 {
		return math.MaxInt64
	}
	return r.Free - (r.spent - r.DurableBytes) - kept
}

func (k *Kernel) spend(bytes int64) {
	if r := &k.room; r.Limit > 0 {
		r.spent += bytes
		r.pending = append(r.pending, spending{k.Written() + 1, r.spent})
	}
}

// TakeRoom reports whether so many bytes may be written for work that is under way. The one piece of work
// that is favoured may go further than the rest, so that something always finishes.
func (k *Kernel) TakeRoom(bytes int64, favoured bool) bool {
	part := int64(partAfterResults)
	if favoured {
		part = partAfterFavoured
	}
	if k.freeBeyond(min(k.room.Limit, largeStore)/part) < bytes {
		return false
	}
	k.spend(bytes)
	return true
}

// Admit refuses new work early enough to leave room for finishing the old. The work writes bytes at once,
// and owes more.
func (k *Kernel) Admit(id string, bytes, owed int64) error {
	switch r := &k.room; {
	case k.history.Alarm != "":
		return protocol.Errorf(protocol.CodeUnavailable, id, "no new work is taken: %s", k.history.Alarm)
	case r.Full != "":
		return protocol.Errorf(protocol.CodeBusy, id, "busy: %s", r.Full)
	case k.Unfinished >= k.Config.MaxUnfinished:
		return protocol.Errorf(protocol.CodeBusy, id, "busy: shard %d has %d unfinished transactions, which is its limit; try again later",
			k.Config.Shard, k.Unfinished)
	case k.Spare() < bytes+owed:
		r.short = true
		return protocol.Errorf(protocol.CodeBusy, id, "busy: %s holds %d of %d bytes, and the rest is kept for finishing %d transactions: %s",
			r.Holder, r.Limit-r.Free, r.Limit, k.Unfinished, r.Mend)
	}
	k.spend(bytes)
	return nil
}
