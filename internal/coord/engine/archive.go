package engine

import "github.com/syncpoint-go/syncpoint/protocol"

// Archive finds the finished transactions of the retention time.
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

func (e *Engine) recall(c caller, pointer Pointer, digest string) {
	e.emit(0, &Recall{To: c.reply, Pointer: pointer, verb: c.Verb, digest: digest})
}

// Response is the answer to the request, given the entry that Pointer names.
func (r *Recall) Response(finished *Finished) protocol.Response {
	if (r.verb == protocol.VerbSubmit || r.verb == protocol.VerbBegin || r.verb == protocol.VerbCheck) && r.digest != finished.Digest {
		return protocol.Response{Error: reusedID(finished.Result.ID)}
	}
	result := finished.Result
	if r.verb == protocol.VerbAnswer {
		index, ok := stepIndex(r.token.Branch, len(result.Steps))
		if !ok {
			return protocol.Response{Error: protocol.Errorf(protocol.CodeNotFound, "", "no step has this token")}
		}
		if step := result.Steps[index]; !step.Answered {
			return protocol.Response{Error: tooLate(result.ID, step.Name, step.State)}
		}
	}
	if r.verb != protocol.VerbLookup {
		result.Timeline = nil
	}
	return protocol.Response{Result: &result}
}

func reusedID(id string) *protocol.Error {
	return protocol.Errorf(protocol.CodeIDReused, id,
		"the id was already used with other content: submit the same work again, or use a new id")
}

func (e *Engine) lookup(c caller) error {
	t, s, find, name := e.ids[c.ID], e.sagaIDs[c.ID], e.archive.ByID, c.ID
	if c.Attempt != "" {
		t, s, find, name = e.attempts[c.Attempt], e.sagas[c.Attempt], e.archive.ByAttempt, c.Attempt
	}
	if s != nil {
		if c.Verb == protocol.VerbAwait && !s.Ended {
			s.waiters.add(c)
		} else {
			e.respondWithSaga(s, c)
		}
		return nil
	}
	if t != nil {
		if c.Verb == protocol.VerbAwait {
			t.waiters.add(c)
			e.advance(t)
			return nil
		}
		result := e.result(t)
		result.Timeline = t.Timeline.clone()
		e.respond(t.gate, c, protocol.Response{Result: &result})
		return nil
	}
	if pointer, found := find(name); found {
		e.recall(c, pointer, "")
		return nil
	}
	if e.mayHaveForgotten(c) {
		e.answerForgotten(c)
		return nil
	}
	return e.notFound(c.ID)
}

func (e *Engine) notFound(id string) error {
	return protocol.Errorf(protocol.CodeNotFound, id,
		"not found: it has not run, or it finished more than %s ago", e.config.Retention)
}

// withinRetention reports whether the archive would have the attempt, had it committed.
func (e *Engine) withinRetention(attempt string) bool {
	return attemptMillis(attempt) > e.now.Add(-e.config.Retention).UnixMilli()
}
