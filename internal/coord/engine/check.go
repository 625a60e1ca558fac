package engine

import (
	"errors"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// check answers whether a submit would be refused for its content. It changes nothing, so not even
// its refusal needs the barrier of refuse, which is a write to the journal.
func (e *Engine) check(c caller) error {
	work := c.Transaction
	if work == nil || work.ID == "" {
		return errors.New("a check needs a transaction with an id")
	}
	err := work.Validate()
	if err == nil {
		digest := digestOf(work)
		if pointer, found := e.archive.ByID(work.ID); found && !e.Holds(work.ID) {
			e.recall(c, pointer, digest)
			return nil
		}
		err = e.checkWork(work, digest)
	}
	var response protocol.Response
	if err != nil {
		response.Error = refusalOf(c, err)
	}
	e.respond(0, c, response)
	return nil
}

// checkWork plans the work as submit does, on a draft that is dropped.
func (e *Engine) checkWork(work *protocol.Transaction, digest string) error {
	switch t, s := e.ids[work.ID], e.sagaIDs[work.ID]; {
	case t != nil && t.Digest != digest, s != nil && s.Digest != digest:
		return reusedID(work.ID)
	case t != nil || s != nil:
		return nil
	case len(work.Steps) == 0:
		return e.plan(&Tx{TxState: TxState{Options: work.Options}}, work, submission)
	}
	draft, err := newSaga("", &SagaStart{Plan: planOf(work)})
	if err != nil {
		return err
	}
	return e.checkSteps(draft)
}

// Digest is equal for two transactions if a submit takes one for a repeat of the other.
func Digest(work *protocol.Transaction) string { return digestOf(work) }
