package engine

import (
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Effect is something for the driver to do: a *Send, *Reply, *Recall, *Listing,
// *Note, *Notice or *CloseJob.
type Effect interface{ effect() }

// Send sends a record to an agent. It may be lost: the engine repeats what matters.
type Send struct {
	Agent string
	// Replica should get the record if it is alive. Tied says that no other can
	// serve it.
	Replica string
	Tied    bool
	// Step is set for a saga.
	Step   string
	Record protocol.Record
}

// Reply answers a request.
type Reply struct {
	To       string
	Response protocol.Response
}

// Recall answers a request from the archive. The driver reads the entry that
// Pointer names and replies with [Recall.Response].
type Recall struct {
	To      string
	Pointer Pointer
	verb    protocol.Verb
	digest  string
	token   protocol.Token
}

// Listing is the part of a list that is in memory. It has one result more than the
// filter's limit if there are more.
type Listing struct {
	To      string
	Filter  protocol.Filter
	Results []protocol.Result
}

// Note is an event of a transaction's timeline, from which spans and metrics are made.
type Note struct {
	ID      string
	Attempt string
	// Trace is the context of the transaction's own span.
	Trace protocol.Trace
	Time  time.Time
	Event protocol.Event
	// Root is set on the finished event of a transaction that owns its id.
	Root bool
	// Wave is set if the event ends one: the kind of event that began it, WaveTook earlier.
	Wave     protocol.EventKind
	WaveTook time.Duration
	// Saga and SagaStep are the attempt and the step that a transaction runs for.
	Saga, SagaStep string
}

// Notice tells the operators.
type Notice struct{ protocol.Notice }

// CloseJob asks the driver to collect a run's commits from every shard, this one
// last, and to write the notify object if Notify is set and the last commit has an
// identification. If To is empty the run is ending: the driver fences it on every
// shard, and ends with VerbJobDone. Otherwise it ends with an empty response to To.
type CloseJob struct {
	Run    protocol.JobRun
	Notify protocol.NotifyObject
	To     string
}

func (*Send) effect()     {}
func (*Reply) effect()    {}
func (*Recall) effect()   {}
func (*Listing) effect()  {}
func (*Note) effect()     {}
func (*Notice) effect()   {}
func (*CloseJob) effect() {}

// Output is what inputs have produced. Its slices are valid until the next input.
type Output struct {
	Entries []*Entry
	// Urgent says that something waits for the entries. Without it they may stay
	// queued for a moment, to share an append with later ones.
	Urgent  bool
	Effects []Effect
}

// gate is the number of the entry that must be durable before an effect goes out.
// Entries are numbered from one, in the order in which the engine made them.
type gate uint64

type outbox struct {
	ready    Output
	held     map[gate][]Effect
	written  gate
	durable  gate
	position protocol.Position
}

// Take returns and clears the output.
func (e *Engine) Take() Output {
	out := e.outbox.ready
	e.outbox.ready = Output{Entries: out.Entries[:0], Effects: out.Effects[:0]}
	return out
}

// Durable says that the next entries, in order, are stored, the last of them at
// this sequence.
func (e *Engine) Durable(now time.Time, entries []*Entry, sequence uint64) {
	e.now = now
	o := &e.outbox
	o.position.Sequence = sequence
	for _, entry := range entries {
		o.durable++
		for _, effect := range o.held[o.durable] {
			e.emit(0, effect)
		}
		delete(o.held, o.durable)
		if entry.Kind == EntryFinished {
			e.remove(entry.Finished.Result.Attempt)
		}
	}
	e.continueCheckpoint()
}

// write queues an entry that nothing waits for yet.
func (e *Engine) write(entry *Entry) gate {
	o := &e.outbox
	o.ready.Entries = append(o.ready.Entries, entry)
	o.written++
	e.checkpoint.entries++
	return o.written
}

// barrier gives a gate that opens only if this engine still owns the shard. What a
// deposed owner says of things that it does not know would contradict its successor.
func (e *Engine) barrier() gate {
	if len(e.outbox.ready.Entries) > 0 {
		return e.outbox.written
	}
	return e.write(&Entry{Kind: EntryBarrier})
}

func (e *Engine) isOpen(g gate) bool { return g <= e.outbox.durable }

// emit is the one way out of the engine: journal, then announce.
func (e *Engine) emit(g gate, effect Effect) {
	o := &e.outbox
	if !e.isOpen(g) {
		if o.held == nil {
			o.held = map[gate][]Effect{}
		}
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
