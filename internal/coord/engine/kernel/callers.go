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
	// Informed says that the caller has been sent an interim response.
	Informed bool
}

// Waiters are the callers that have yet to be answered.
type Waiters []Caller

// maxWaiters bounds the length of Waiters. A caller that is dropped is added again when it repeats its request.
const maxWaiters = 64

// Add appends a caller, or replaces an earlier copy of the caller's request. If the list is full, the oldest caller is
// dropped.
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

// Requeue routes a request again at the end of the present input.
func (k *Kernel) Requeue(c Caller) {
	timer := k.NewTimer(func() { k.router.Handle(c) })
	timer.WakeSoon()
}

// Reject answers a request with an error, which tells the caller that the request changed nothing. The answer waits for
// a barrier, because a deposed owner must not reject a request that its successor has accepted.
func (k *Kernel) Reject(c Caller, err error) {
	reply := &Reply{To: c.Reply, Response: protocol.Response{Error: AsError(c, err)}}
	if r := &k.rejected; !k.space.refusing {
		k.Emit(k.Barrier(), reply)
	} else if len(r.replies) < maxRejections {
		r.replies = append(r.replies, reply)
		r.timer.WakeBy(k.Now.Add(rejectionsEvery))
	}
}

// AsError converts err to a protocol error. An error without a code counts as a mistake in the request.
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

// rejections holds back refusals while the store is full, so that many of them share one barrier. Otherwise the
// barriers for callers who keep asking would fill the space that is reserved for finishing.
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

// OperatorName returns the name of the request's sender, for use in messages.
func OperatorName(c Caller) string {
	if c.By == "" {
		return "an operator"
	}
	return Clip(c.By)
}
