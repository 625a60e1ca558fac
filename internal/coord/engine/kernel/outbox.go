package kernel

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Output is what inputs have produced. Its slices are valid until the next input.
type Output struct {
	Entries []*format.Entry
	// Urgent says that something waits for the entries. Without it they may stay
	// queued for a moment, to share an append with later ones.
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

// Durable opens the gates of the next entries, the last of which is stored at this sequence.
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

// Written gives the gate of the latest entry.
func (k *Kernel) Written() Gate { return k.outbox.written }

// Sequence is that of the latest durable entry.
func (k *Kernel) Sequence() uint64 { return k.outbox.position.Sequence }

// Epoch names this owner's term.
func (k *Kernel) Epoch() string { return k.outbox.position.Epoch }

// Write queues an entry that nothing waits for yet.
func (k *Kernel) Write(entry *format.Entry) Gate {
	o := &k.outbox
	o.ready.Entries = append(o.ready.Entries, entry)
	o.written++
	return o.written
}

// Barrier gives a gate that opens only if this engine still owns the shard. What a
// deposed owner says of things that it does not know would contradict its successor.
func (k *Kernel) Barrier() Gate {
	if len(k.outbox.ready.Entries) > 0 {
		return k.outbox.written
	}
	return k.Write(&format.Entry{Kind: format.EntryBarrier})
}

// IsDurable reports whether the gate has opened.
func (k *Kernel) IsDurable(g Gate) bool { return g <= k.outbox.durable }

// Emit is the one way out of the engine: journal, then announce.
func (k *Kernel) Emit(g Gate, effect Effect) {
	o := &k.outbox
	if !k.IsDurable(g) {
		held := o.held[g]
		if held == nil {
			held = make([]Effect, 0, 4)
		}
		o.held[g] = append(held, effect)
		if _, idle := effect.(*Note); !idle {
			o.ready.Urgent = true
		}
		return
	}
	if send, ok := effect.(*Send); ok {
		send.Record.Position = o.position
	}
	o.ready.Effects = append(o.ready.Effects, effect)
}
