package engine

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// settleQueued gives a result to a transaction from the queue that must not run, if its id is free. It reports
// whether it has dealt with the request.
func (e *Engine) settleQueued(c kernel.Caller) bool {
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
		e.settle(c, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonInvalid, Message: kernel.Clip(queued.Problem)})
	case e.k.MayHaveLost(queued.StoredMillis) || e.k.MayHaveForgotten(earlier):
		e.settle(c, protocol.Damaged, &protocol.Reason{Code: protocol.ReasonDamage, Message: "it was not run from the queue, as it may have run " +
			"and been forgotten: check the databases, and if it has not, submit it under another id"})
	default:
		return false
	}
	return true
}

// settle journals the result of work that has not started.
func (e *Engine) settle(c kernel.Caller, outcome protocol.Outcome, reason *protocol.Reason) {
	id := c.Transaction.ID
	if err := e.k.Admit(id, 0, 0); err != nil {
		// Busy would say that it has never started.
		e.k.Reject(c, protocol.Errorf(protocol.CodeUnavailable, id, "%s", err))
		return
	}
	stored := e.transactions.Settle(c, format.Digest(c.Transaction), outcome, reason)
	if outcome == protocol.Damaged {
		e.k.Notify(stored, protocol.Notice{Kind: protocol.NoticeDamage, ID: id, Message: reason.Message})
	}
	e.k.Respond(stored, c, protocol.Response{})
}
