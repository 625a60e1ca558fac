package kernel

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Output is what the inputs since the last Take have produced. Its slices are valid until the next input.
type Output struct {
	Entries []*format.Entry
	// Urgent says that an effect waits for the entries. If it is false, the driver may keep the entries queued for a
	// moment, so that they share an append with later entries.
	Urgent  bool
	Effects []Effect
}

// Gate is the number of the entry that must be durable before an effect goes out.
// Entries are numbered from one, in the order in which the engine made them.
type Gate uint64

type outbox struct {
	ready    Output
	held     map[Gate][]Effect
	written  Gate
	durable  Gate
	position protocol.Position
}

// Take returns and clears the output.
func (k *Kernel) Take() Output {
	out := k.outbox.ready
	k.outbox.ready = Output{Entries: out.Entries[:0], Effects: out.Effects[:0]}
	return out
}

// Durable records that the given number of further entries are stored, the last of them at this sequence. It releases
// the effects that waited for those entries.
func (k *Kernel) Durable(entries int, sequence uint64) {
	o := &k.outbox
	o.position.Sequence = sequence
	for range entries {
		o.durable++
		for _, effect := range o.held[o.durable] {
			k.Emit(Open, effect)
		}
		delete(o.held, o.durable)
	}
}

// Open is the gate of an effect that depends on no entry.
const Open Gate = 0

// Written returns the gate of the latest entry.
func (k *Kernel) Written() Gate { return k.outbox.written }

// Sequence returns the journal sequence of the latest durable entry.
func (k *Kernel) Sequence() uint64 { return k.outbox.position.Sequence }

// Epoch returns the name of this owner's term.
func (k *Kernel) Epoch() string { return k.outbox.position.Epoch }

// Write queues an entry for the journal, and returns the entry's gate. The entry is not urgent until an effect waits
// for it.
func (k *Kernel) Write(entry *format.Entry) Gate {
	o := &k.outbox
	o.ready.Entries = append(o.ready.Entries, entry)
	o.written++
	return o.written
}

// Barrier returns a gate that opens only if this engine still owns the shard. Put any answer that rests on the absence
// of an entry behind a barrier, as such an answer from a deposed owner could contradict its successor.
func (k *Kernel) Barrier() Gate {
	if len(k.outbox.ready.Entries) > 0 {
		return k.outbox.written
	}
	return k.Write(&format.Entry{Kind: format.EntryBarrier})
}

// IsDurable reports whether the gate has opened.
func (k *Kernel) IsDurable(g Gate) bool { return g <= k.outbox.durable }

// Emit passes an effect to the driver once the gate has opened. It is the only way out of the engine, and so enforces
// the rule "journal, then announce".
func (k *Kernel) Emit(g Gate, effect Effect) {
	o := &k.outbox
	if !k.IsDurable(g) {
		held := o.held[g]
		if held == nil {
			held = make([]Effect, 0, 4)
		}
		o.held[g] = append(held, effect)
		if _, isNote := effect.(*Note); !isNote {
			o.ready.Urgent = true
		}
		return
	}
	if send, ok := effect.(*Send); ok {
		send.Record.Position = o.position
	}
	o.ready.Effects = append(o.ready.Effects, effect)
}
