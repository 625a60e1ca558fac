package engine

import (
	"cmp"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/saga"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/twophase"
	"github.com/syncpoint-go/syncpoint/internal/wire/feature"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Request handles a request whose response goes to reply.
func (e *Engine) Request(now time.Time, request *protocol.Request, reply string) {
	e.Handle(now, kernel.Caller{Request: request, Reply: reply})
}

// Handle is like Request, but takes a Caller, in which the driver can pass a span that it has started.
func (e *Engine) Handle(now time.Time, c kernel.Caller) {
	e.k.Now = now
	if e.k.PausedForSpace() && c.Verb != protocol.VerbLookup {
		return
	}
	router{e}.Handle(c)
	e.k.RunQueue()
}

// router is the Engine as the kernel sees it.
type router struct{ e *Engine }

// Handle implements [kernel.Router].
func (r router) Handle(c kernel.Caller) {
	if r.e.Defers(c.Request) {
		return
	}
	if err := r.e.route(c); err != nil {
		r.e.k.Reject(c, err)
	}
}

// WakeAll implements [kernel.Router].
func (r router) WakeAll() {
	r.e.transactions.WakeAll()
	r.e.sagas.WakeAll()
}

func (e *Engine) route(c kernel.Caller) error {
	switch verb := c.Verb; {
	case verb == protocol.VerbSubmit:
		return e.submit(c)
	case verb == protocol.VerbCheck:
		return e.check(c)
	case verb == protocol.VerbLookup, verb == protocol.VerbAwait:
		return e.lookup(c)
	case verb == protocol.VerbBegin && c.Superior == nil && c.Transaction != nil && e.sagas.ByID(c.Transaction.ID) != nil:
		return kernel.ReusedID(c.Transaction.ID)
	case verb == protocol.VerbBegin:
		return e.transactions.Begin(c)
	case twophase.Converses(verb):
		return e.transactions.Converse(c)
	case twophase.Operates(verb) && e.sagas.ByID(c.ID) != nil:
		return e.sagas.ByID(c.ID).OperateAsTransaction(c)
	case twophase.Operates(verb):
		return e.transactions.Operate(c)
	case saga.Operates(verb):
		return e.sagas.Operate(c)
	case verb == protocol.VerbAnswer:
		return e.sagas.TakeAnswer(c)
	case verb == protocol.VerbSignal:
		return e.sagas.TakeSignal(c)
	case job.Handles(verb):
		return e.jobs.Request(c)
	case verb == protocol.VerbRetire:
		return e.retire(c)
	case verb == protocol.VerbAcceptJournal:
		e.acceptJournal(c)
		return nil
	}
	return feature.UnknownVerb(c.Verb)
}

// Defers reports whether Request would ignore the request because the recovery window is not over. The sender would
// then repeat the request.
func (e *Engine) Defers(request *protocol.Request) bool { return e.k.Defers(request) }

// Holds reports whether a transaction or a saga in memory owns the id.
func (e *Engine) Holds(id string) bool {
	return e.transactions.ByID(id) != nil || e.sagas.ByID(id) != nil
}

// TakesWork reports whether the work in a request is new. It returns false for the repeat of a request that was
// accepted.
func (e *Engine) TakesWork(request *protocol.Request) bool {
	if request.Verb != protocol.VerbSubmit && request.Verb != protocol.VerbCheck {
		return cmp.Or(e.transactions.ByAttempt(request.Attempt), e.transactions.ByID(request.ID)).TakesCalls()
	}
	_, archived := e.k.Archive.ByID(request.Transaction.ID)
	return !archived && !e.Holds(request.Transaction.ID)
}

// submit makes sure that an id runs once. It joins the id's run in memory, answers from the archive, or starts the run.
func (e *Engine) submit(c kernel.Caller) error {
	work := c.Transaction
	if work == nil || work.ID == "" {
		return errors.New("a submit needs a transaction with an id")
	}
	if c.Queued != nil && e.refuseQueued(c) {
		return nil
	}
	if err := work.Validate(); err != nil && (c.Queued == nil || c.Queued.Problem == "") {
		return err
	}
	digest := format.Digest(work)
	if t := e.transactions.ByID(work.ID); t != nil {
		return t.Join(c, digest)
	}
	if s := e.sagas.ByID(work.ID); s != nil {
		return s.Join(c, digest)
	}
	switch pointer, found := e.k.Archive.ByID(work.ID); {
	case found:
		e.k.Recall(c, pointer, digest, nil)
	case e.transactions.JoinEndedWithJob(c):
	case e.k.MayHaveForgotten(c):
		e.k.RespondUnknown(c)
	case e.k.LacksWitnessOf(c):
	case work.IsSaga():
		return e.sagas.Submit(c, digest)
	default:
		return e.transactions.Submit(c, digest)
	}
	return nil
}

// check answers whether a submit would be refused for its content. A check changes nothing, so even a refusal goes out
// without Reject's barrier, which would cost a write to the journal.
func (e *Engine) check(c kernel.Caller) error {
	work := c.Transaction
	if work == nil || work.ID == "" {
		return errors.New("a check needs a transaction with an id")
	}
	err := work.Validate()
	if err == nil {
		digest := format.Digest(work)
		if pointer, found := e.k.Archive.ByID(work.ID); found && !e.Holds(work.ID) {
			e.k.Recall(c, pointer, digest, nil)
			return nil
		}
		err = e.checkWork(work, digest)
	}
	var response protocol.Response
	if err != nil {
		response.Error = kernel.AsError(c, err)
	}
	e.k.Respond(kernel.Open, c, response)
	return nil
}

func (e *Engine) checkWork(work *protocol.Transaction, digest string) error {
	switch t, s := e.transactions.ByID(work.ID), e.sagas.ByID(work.ID); {
	case t != nil && t.Digest != digest, s != nil && s.Digest != digest:
		return kernel.ReusedID(work.ID)
	case t != nil || s != nil:
		return nil
	case work.IsSaga():
		return cmp.Or(e.k.CheckNotRetired(work), e.sagas.Check(work))
	}
	return cmp.Or(e.k.CheckNotRetired(work), e.transactions.Check(work))
}

func (e *Engine) lookup(c kernel.Caller) error {
	t, s, find, name := e.transactions.ByID(c.ID), e.sagas.ByID(c.ID), e.k.Archive.ByID, c.ID
	if c.Attempt != "" {
		t, s, find, name = e.transactions.ByAttempt(c.Attempt), e.sagas.ByAttempt(c.Attempt), e.k.Archive.ByAttempt, c.Attempt
	}
	if s != nil {
		s.Lookup(c)
	} else if t != nil {
		t.Lookup(c)
	} else if pointer, found := find(name); found {
		e.k.Recall(c, pointer, "", nil)
	} else if e.k.MayHaveForgotten(c) {
		e.k.RespondUnknown(c)
	} else {
		return e.k.NotFound(c.ID)
	}
	return nil
}

func (e *Engine) acceptJournal(c kernel.Caller) {
	if e.k.Alarm() != "" {
		// Journal the doubts before the end of the alarm. No work goes on until that end is stored, and by then the
		// doubts are stored too.
		e.transactions.Doubt()
		e.sagas.Doubt()
		e.k.ClearAlarm(c.By)
		router{e}.WakeAll()
	}
	e.k.Respond(e.k.Written(), c, protocol.Response{})
}
