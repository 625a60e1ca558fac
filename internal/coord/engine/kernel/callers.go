package kernel

import (
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Caller is a request with the address of its sender.
type Caller struct {
	*protocol.Request
	Reply string
	// Root is set if the driver has started the span that the request's trace context names.
	Root *format.Root
	// Informed says that it has had an interim response.
	Informed bool
}

// Waiters are the callers that have yet to be answered.
type Waiters []Caller

// maxWaiters bounds them. One that is dropped comes back when it repeats its request.
const maxWaiters = 64

// Add appends a caller, or replaces an earlier copy of its request.
func (w *Waiters) Add(c Caller) {
	for i, other := range *w {
		if other.Verb == c.Verb && (other.Reply == c.Reply || (c.Ref != "" && other.Ref == c.Ref)) {
			(*w)[i] = c
			return
		}
	}
	*w = append((*w)[max(0, len(*w)+1-maxWaiters):], c)
}

// Respond answers a request once the gate has opened.
func (k *Kernel) Respond(g Gate, c Caller, response protocol.Response) {
	k.Emit(g, &Reply{To: c.Reply, Response: response})
}

// Requeue has a request handled anew at the end of the present input.
func (k *Kernel) Requeue(c Caller) {
	timer := k.NewTimer(func() { k.router.Handle(c) })
	timer.WakeSoon()
}

// Reject says that the request changed nothing. A deposed owner must not say so of
// a request that its successor has taken, hence the barrier.
func (k *Kernel) Reject(c Caller, err error) {
	reply := &Reply{To: c.Reply, Response: protocol.Response{Error: AsError(c, err)}}
	if r := &k.rejected; !k.room.short {
		k.Emit(k.Barrier(), reply)
	} else if len(r.replies) < maxRejections {
		r.replies = append(r.replies, reply)
		r.timer.WakeBy(k.Now.Add(rejectionsEvery))
	}
}

// AsError takes an error without a code for a mistake in the request.
func AsError(c Caller, err error) *protocol.Error {
	refusal, typed := errors.AsType[*protocol.Error](err)
	if !typed {
		id := c.ID
		if id == "" && c.Transaction != nil {
			id = c.Transaction.ID
		}
		refusal = protocol.Errorf(protocol.CodeInvalid, id, "%s", err)
	}
	return refusal
}

// rejections share a barrier now and then while the store is full, or callers who keep asking would
// fill the room that is kept for finishing.
type rejections struct {
	timer   Timer
	replies []*Reply
}

const (
	maxRejections   = 10_000
	rejectionsEvery = 400 * time.Millisecond
)

func (k *Kernel) sendRejections() {
	stored := k.Barrier()
	for _, reply := range k.rejected.replies {
		k.Emit(stored, reply)
	}
	k.rejected.replies = nil
}

// OperatorName says who sent a verb.
func OperatorName(c Caller) string {
	if c.By == "" {
		return "an operator"
	}
	return Clip(c.By)
}
