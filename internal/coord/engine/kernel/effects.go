package kernel

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Effect is something for the driver to do: a *Send, *Reply, *Recall, *Listing,
// *Note, *Resume, *Notice or *CloseJob.
type Effect interface{ effect() }

// Send sends a record to an agent. The record may be lost, as the engine repeats every record that matters.
type Send struct {
	Agent string
	// Replica is the replica that should get the record, if that replica is alive. Tied says that no other replica can
	// handle the record.
	Replica string
	Tied    bool
	// Step names the step, if the record is for a saga.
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
	hides   bool
	digest  string
	check   func(*format.Finished) *protocol.Error
}

// Listing has the results in memory for one page of a list. If more results match than the filter's limit allows, it
// has one result beyond the limit.
type Listing struct {
	To      string
	Filter  protocol.Filter
	Results []protocol.Result
	// Horizon is the attempt at which the search stopped early: older attempts were not examined. It is empty if the
	// search did not stop early.
	Horizon string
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
	// EndsSpan is set on the finished event if the span that Trace names is the coordinator's to end.
	EndsSpan bool
	// Wave is set if the event ends a wave, and is the kind of the event that began the wave. WaveTook is the time
	// between the two events.
	Wave     protocol.EventKind
	WaveTook time.Duration
	// Saga and SagaStep are the attempt and the step that a transaction runs for.
	Saga, SagaStep string
}

// WillAnswerLater is the detail of the acknowledgement with which a step starts to wait for its answer.
const WillAnswerLater = "will answer later"

// ForTime and ForSignal are the details of the events with which a sleep and a signal's step start.
const (
	ForTime   = "sleep"
	ForSignal = "signal"
)

// Resume has what an earlier owner noted of a traced transaction or saga, so that its spans can go on.
type Resume struct {
	// Note has the fields that the events share.
	Note     Note
	IsSaga   bool
	Root     *format.Root
	Started  time.Time
	Timeline format.Timeline
}

// Notice is a message for the operators.
type Notice struct{ protocol.Notice }

// CloseJob asks the driver to collect a run's commits from every shard, with this shard last. The driver then writes
// the notify object, if Notify is set and the last commit has a commit id. If To is empty, the run is ending: the
// driver also fences the run on every shard, and finally sends VerbJobDone. Otherwise the driver finally sends an empty
// response to To.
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
func (*Resume) effect()   {}
func (*Notice) effect()   {}
func (*CloseJob) effect() {}
