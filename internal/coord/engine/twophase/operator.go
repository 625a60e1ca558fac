package twophase

import (
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func force(t *Tx, c kernel.Caller) error {
	if c.Outcome != protocol.Committed && c.Outcome != protocol.RolledBack {
		return errors.New("a forced decision is committed or rolled_back")
	}
	if !t.State.InDoubt() {
		return t.wrongState("only a transaction in doubt can be forced")
	}
	t.forceDecision(protocol.Forced{Outcome: c.Outcome, By: kernel.OperatorName(c), At: t.k.Now, Ending: protocol.Explicit})
	return nil
}

// forceDecision decides without waiting for the last agent or the outside manager. The real decision is still
// sought, so that a difference is reported as damage.
func (t *Tx) forceDecision(forced protocol.Forced) {
	t.Forced, t.Ending = &forced, forced.Ending
	t.conversation.successor = nil
	message := fmt.Sprintf("%s forced the transaction to be %s", forced.By, forced.Outcome)
	t.note(protocol.EventOperator, "", message)
	var reason *protocol.Reason
	if forced.Outcome == protocol.RolledBack {
		reason = &protocol.Reason{Code: protocol.ReasonForced, Message: message}
	}
	t.decide(forced.Outcome, reason)
	t.k.Notify(t.gate, protocol.Notice{TraceID: kernel.TraceID(t.Trace), Kind: protocol.NoticeForced, ID: t.ID, Message: message})
}

func cancelResync(t *Tx, c kernel.Caller) error {
	switch {
	case t.Decision == "":
		return t.wrongState("resync can be cancelled only after a decision: wait for it, or force one")
	case t.applied():
		return t.wrongState("no resync is going on")
	}
	t.markTree(kernel.OperatorName(c)+" cancelled resync", func(t *Tx) { t.ResyncCancelled = true })
	return nil
}

// forget takes the transaction off the operator's lists. Its decision stays until
// every branch has acknowledged it.
func forget(t *Tx, c kernel.Caller) error {
	if !t.Damaged && !t.ResyncCancelled && (t.Forced == nil || t.role != roleManaged) {
		return t.wrongState("only a transaction that is damaged, or whose resync was cancelled, can be forgotten")
	}
	t.markTree(kernel.OperatorName(c)+" forgot the transaction", func(t *Tx) { t.Forgotten = true })
	return nil
}

func (t *Tx) markTree(detail string, mark func(*Tx)) {
	for _, child := range t.children {
		child.markTree(detail, mark)
		child.WakeSoon()
	}
	mark(t)
	t.note(protocol.EventOperator, "", detail)
	t.journal()
}
