package kernel

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Archive finds the transactions that finished within the retention time.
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

// Recall asks the driver to answer the request from the archive. For a submit, a begin or a check, digest must match
// the digest of the work that ran. If check is not nil, it is given the finished entry and may refuse the request.
func (k *Kernel) Recall(c Caller, pointer Pointer, digest string, check func(*format.Finished) *protocol.Error) {
	k.Emit(Open, &Recall{To: c.Reply, Pointer: pointer, verb: c.Verb, digest: digest, check: check, hides: k.Config.HideArguments})
}

// Response returns the answer to the request, given the entry that Pointer names.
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

// ReusedID returns the error for an id that was already used for other work.
func ReusedID(id string) *protocol.Error {
	return protocol.Errorf(protocol.CodeIDReused, id,
		"the id was already used with other content: submit the same work again, or use a new id")
}

// NotFound returns the error for an unknown id.
func (k *Kernel) NotFound(id string) error {
	return protocol.Errorf(protocol.CodeNotFound, id,
		"not found: it has not run, or it finished more than %s ago", k.Config.Retention)
}

// WithinRetention reports whether the attempt is so recent that the archive would still have it if it had committed.
func (k *Kernel) WithinRetention(attempt string) bool {
	return AttemptMillis(attempt) > k.Now.Add(-k.Config.Retention).UnixMilli()
}
