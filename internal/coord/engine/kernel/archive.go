package kernel

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Archive finds the finished transactions of the retention time.
type Archive interface {
	ByID(id string) (Pointer, bool)
	ByAttempt(attempt string) (Pointer, bool)
}

// Pointer is what the archive knows of a Finished entry without reading it.
type Pointer struct {
	Attempt string
	// Sequence is where the entry is in the journal.
	Sequence uint64
	Outcome  protocol.Outcome
	Commits  uint64
}

// Recall has the request answered from the archive. A submit must have the digest of what ran. If check
// is not nil, it may refuse the request on seeing the result.
func (k *Kernel) Recall(c Caller, pointer Pointer, digest string, check func(*format.Finished) *protocol.Error) {
	k.Emit(Open, &Recall{To: c.Reply, Pointer: pointer, verb: c.Verb, digest: digest, check: check, hides: k.Config.HideArguments})
}

// Response is the answer to the request, given the entry that Pointer names.
func (r *Recall) Response(finished *format.Finished) protocol.Response {
	if (r.verb == protocol.VerbSubmit || r.verb == protocol.VerbBegin || r.verb == protocol.VerbCheck) && r.digest != finished.Digest {
		return protocol.Response{Error: ReusedID(finished.Result.ID)}
	}
	result := finished.Result
	if r.check != nil {
		if refusal := r.check(finished); refusal != nil {
			return protocol.Response{Error: refusal}
		}
	}
	if r.verb != protocol.VerbLookup {
		result = format.Brief(result)
	} else if r.hides {
		result = format.Brief(result)
		result.Timeline = finished.Result.Timeline
	}
	return protocol.Response{Result: &result}
}

// ReusedID is the error for an id that has other work.
func ReusedID(id string) *protocol.Error {
	return protocol.Errorf(protocol.CodeIDReused, id,
		"the id was already used with other content: submit the same work again, or use a new id")
}

// NotFound is the error for an id that nothing is known of.
func (k *Kernel) NotFound(id string) error {
	return protocol.Errorf(protocol.CodeNotFound, id,
		"not found: it has not run, or it finished more than %s ago", k.Config.Retention)
}

// WithinRetention reports whether the archive would have the attempt, had it committed.
func (k *Kernel) WithinRetention(attempt string) bool {
	return AttemptMillis(attempt) > k.Now.Add(-k.Config.Retention).UnixMilli()
}
