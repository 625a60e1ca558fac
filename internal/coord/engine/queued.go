package engine

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// refuseQueued journals a result for a transaction from the queue that must not run, unless its id is already in use.
// It reports whether it has answered the request.
func (e *Engine) refuseQueued(c kernel.Caller) bool {
	queued, earlier := c.Queued, kernel.Caller{Request: &protocol.Request{}}
	if queued.SinceMillis != 0 {
		// The queue may be older than the journal.
		earlier.SinceMillis = max(queued.SinceMillis, e.k.History().Born)
	}
	_, archived := e.k.Archive.ByID(c.Transaction.ID)
	switch {
	case archived || e.Holds(c.Transaction.ID):
		return false
	case queued.Problem != "":
		e.finishUnstarted(c, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonInvalid, Message: kernel.Clip(queued.Problem)})
	case e.k.MayHaveLost(queued.StoredMillis) || e.k.MayHaveForgotten(earlier):
		const message = "it was not run from the queue, as it may have run and been forgotten: " +
			"check the databases, and if it has not, submit it under another id"
		e.finishUnstarted(c, protocol.Damaged, &protocol.Reason{Code: protocol.ReasonDamage, Message: message})
	default:
		return false
	}
	return true
}

// finishUnstarted journals a result for work that this owner has not started, and answers the request.
func (e *Engine) finishUnstarted(c kernel.Caller, outcome protocol.Outcome, reason *protocol.Reason) {
	id := c.Transaction.ID
	if err := e.k.Admit(id, 0, 0); err != nil {
		// The code busy would tell the caller that the work has never started, which may be false.
		e.k.Reject(c, protocol.Errorf(protocol.CodeUnavailable, id, "%s", err))
		return
	}
	stored := e.transactions.Settle(c, format.Digest(c.Transaction), outcome, reason)
	if outcome == protocol.Damaged {
		e.k.Notify(stored, protocol.Notice{Kind: protocol.NoticeDamage, ID: id, Message: reason.Message})
	}
	e.k.Respond(stored, c, protocol.Response{})
}
