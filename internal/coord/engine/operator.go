package engine

import (
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// byOperator finds the transaction for an operator's verb, and answers with its
// state once the verb is durable.
func byOperator(handle func(*Engine, *Tx, caller) error) func(*Engine, caller) error {
	return func(e *Engine, c caller) error {
		t := e.ids[c.ID]
		if s := e.sagaIDs[c.ID]; s != nil && s.Damage != nil && c.Verb == protocol.VerbForget {
			e.forgetSaga(s, c)
			return nil
		}
		if e.sagaIDs[c.ID] != nil {
			return protocol.Errorf(protocol.CodeWrongState, c.ID, "it is a saga, which is never in doubt: use cancel or retry, or name the transaction of one of its steps")
		}
		if t == nil || t.archived {
			if _, found := e.archive.ByID(c.ID); !found && t == nil {
				return e.notFound(c.ID)
			}
			return protocol.Errorf(protocol.CodeWrongState, c.ID, "it has finished, so there is nothing to %s", c.Verb)
		}
		if c.Ref == "" || t.operatorRef != c.Ref {
			if err := handle(e, t, c); err != nil {
				return err
			}
			t.operatorRef = c.Ref
		}
		e.advance(t)
		e.respondWithState(t, c)
		return nil
	}
}

func operatorName(c caller) string {
	if c.By == "" {
		return "an operator"
	}
	return clip(c.By)
}

func (e *Engine) force(t *Tx, c caller) error {
	if c.Outcome != protocol.Committed && c.Outcome != protocol.RolledBack {
		return errors.New("a forced decision is committed or rolled_back")
	}
	if !t.State.InDoubt() {
		return wrongState(t, "only a transaction in doubt can be forced")
	}
	e.forceDecision(t, protocol.Forced{Outcome: c.Outcome, By: operatorName(c), At: e.now, Ending: protocol.Explicit})
	return nil
}

// forceDecision decides without the decider, whose real answer is still sought.
func (e *Engine) forceDecision(t *Tx, forced protocol.Forced) {
	t.Forced, t.Ending, t.talk.successor = &forced, forced.Ending, nil
	message := fmt.Sprintf("%s forced the transaction to be %s", forced.By, forced.Outcome)
	e.note(t, protocol.EventOperator, "", message)
	var reason *protocol.Reason
	if forced.Outcome == protocol.RolledBack {
		reason = &protocol.Reason{Code: protocol.ReasonForced, Message: message}
	}
	e.decide(t, forced.Outcome, reason)
	e.notify(t.gate, protocol.Notice{Kind: protocol.NoticeForced, ID: t.ID, Message: message})
}

func (e *Engine) cancelResync(t *Tx, c caller) error {
	switch {
	case t.Decision == "":
		return wrongState(t, "resync can be cancelled only after a decision: wait for it, or force one")
	case t.applied():
		return wrongState(t, "no resync is going on")
	}
	e.markTree(t, operatorName(c)+" cancelled resync", func(t *Tx) { t.ResyncCancelled = true })
	return nil
}

// forget takes the transaction off the operator's lists. Its decision stays until
// every branch has acknowledged it.
func (e *Engine) forget(t *Tx, c caller) error {
	if !t.Damaged && !t.ResyncCancelled && (t.Forced == nil || !t.Managed) {
		return wrongState(t, "only a transaction that is damaged, or whose resync was cancelled, can be forgotten")
	}
	e.markTree(t, operatorName(c)+" forgot the transaction", func(t *Tx) { t.Forgotten = true })
	return nil
}

func (e *Engine) markTree(t *Tx, detail string, mark func(*Tx)) {
	for _, child := range t.children {
		e.markTree(child, detail, mark)
		e.wakeSoon(child)
	}
	mark(t)
	e.note(t, protocol.EventOperator, "", detail)
	e.journal(t)
}
