package twophase

import (
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// verb records what a request says about a transaction.
type verb func(*Tx, kernel.Caller) error

var (
	conversationVerbs = map[protocol.Verb]verb{
		protocol.VerbCall: call, protocol.VerbKeepAlive: keepAlive, protocol.VerbRequireRollback: requireRollback, protocol.VerbIdle: idle,
		protocol.VerbPrepare: prepareSubordinate, protocol.VerbCommit: commit, protocol.VerbRollback: rollback, protocol.VerbReport: report,
	}
	operatorVerbs = map[protocol.Verb]verb{
		protocol.VerbForce: force, protocol.VerbCancelResync: cancelResync, protocol.VerbForget: forget, protocol.VerbRelease: forget,
	}
)

// Converses reports whether Converse handles the verb.
func Converses(verb protocol.Verb) bool { return conversationVerbs[verb] != nil }

// Converse carries out a verb of an initiator. It finds the transaction by attempt, or for an outside
// manager by id.
func (m *Machine) Converse(c kernel.Caller) error {
	if c.Journal != "" && c.Journal != m.k.Journal() {
		return protocol.Errorf(protocol.CodeUnknown, c.ID, "the outcome is unknown: the journal that it began in was wiped or replaced")
	}
	t := m.attempts[c.Attempt]
	if c.Attempt == "" {
		t = m.ids[c.ID]
	}
	if t == nil {
		return m.recallConversation(c)
	}
	if (c.Attempt == "" && t.role != roleManaged) || (!t.converses() && c.Verb != protocol.VerbReport) {
		return t.wrongState("it is not a conversation of this caller")
	}
	if t.isArchived() {
		t.showTo(c)
		return nil
	}
	t.renew()
	if err := conversationVerbs[c.Verb](t, c); err != nil {
		return err
	}
	t.advance()
	return nil
}

// recallConversation answers for a conversation that is not in memory. It reports success only if the archive has
// a record of that success.
func (m *Machine) recallConversation(c kernel.Caller) error {
	pointer, found := m.k.Archive.ByAttempt(c.Attempt)
	if c.Attempt == "" {
		pointer, found = m.k.Archive.ByID(c.ID)
	}
	switch {
	case found:
		m.k.Recall(c, pointer, "", nil)
	case c.Attempt == "":
		return m.k.NotFound(c.ID)
	case !m.k.WithinRetention(c.Attempt) || m.k.Alarm() != "" || kernel.AttemptMillis(c.Attempt) < m.k.History().Whole:
		return protocol.Errorf(protocol.CodeUnknown, c.ID,
			"the outcome is unknown: there is no record of attempt %s, and there may have been one", kernel.Clip(c.Attempt))
	case m.k.MayHaveForgotten(c):
		m.k.RespondUnknown(c)
	case m.k.MayPresume() && m.k.Unheard(c.Attempt, c.Peers) == "":
		m.k.Respond(m.k.Barrier(), c, protocol.Response{Result: &protocol.Result{
			ID: c.ID, Attempt: c.Attempt, Outcome: protocol.RolledBack, State: protocol.StateRolledBack, Ending: protocol.Implicit,
			Reason: &protocol.Reason{
				Code:    protocol.ReasonInterrupted,
				Message: "the coordinator changed, or lost touch with the initiator, before the decision",
			},
		}})
	}
	return nil
}

// Operates reports whether Operate handles the verb.
func Operates(verb protocol.Verb) bool { return operatorVerbs[verb] != nil }

// Operate carries out an operator's verb, and answers with the transaction's state once that is durable.
// An outside manager may forget its own transactions, which is called release.
func (m *Machine) Operate(c kernel.Caller) error {
	t := m.ids[c.ID]
	if c.Verb == protocol.VerbRelease && t != nil && t.role != roleManaged {
		return t.wrongState("it does not belong to an outside manager")
	}
	if t == nil || t.isArchived() {
		if _, found := m.k.Archive.ByID(c.ID); !found && t == nil {
			return m.k.NotFound(c.ID)
		}
		return protocol.Errorf(protocol.CodeWrongState, c.ID, "it has finished, so there is nothing to %s", c.Verb)
	}
	if c.Ref == "" || t.operatorRef != c.Ref {
		if err := operatorVerbs[c.Verb](t, c); err != nil {
			return err
		}
		t.operatorRef = c.Ref
	}
	t.advance()
	t.showTo(c)
	return nil
}

// showTo answers the caller with the transaction's current result, once its latest entry is durable.
func (t *Tx) showTo(c kernel.Caller) {
	result := t.Result()
	t.k.Respond(t.gate, c, protocol.Response{Result: &result, Journal: t.k.Journal(), LeaseMillis: lease(t.k).Milliseconds()})
}

// Lookup answers a lookup at once. It answers an await when a submitter would be answered.
func (t *Tx) Lookup(c kernel.Caller) {
	if c.Verb == protocol.VerbAwait {
		t.waiters.Add(c)
		t.advance()
		return
	}
	result := t.result(!t.k.Config.HideArguments)
	result.Timeline = t.Timeline.Clone()
	t.k.Respond(t.gate, c, protocol.Response{Result: &result})
}

// TakesCalls reports whether the transaction is a conversation that nobody has ended. It returns false if t is
// nil.
func (t *Tx) TakesCalls() bool { return t != nil && t.isOpen() }
