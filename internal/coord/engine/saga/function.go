package saga

import (
	"crypto/sha256"
	"encoding/base32"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// function is the code that gives a saga its steps. An agent, the host, runs the code one turn at a time. A turn gets the
// results so far, and answers with the next steps or with the function's end. The states are:
//
//	waiting    the steps of the last turn have not all passed
//	running    the host has been asked for a turn
//	completed  the function has returned a result
//	refused    the function has returned an error
//
// A turn has no effect, so when the saga is compensated the function is skipped, or compensated without any request.
type function struct {
	task
	// session names the run that the replica has kept since the last turn. Such a run needs only the newest results.
	session, replica string
	// stepsByKey has the saga's steps by keyOf their names.
	stepsByKey map[string]*step
	// planBytes estimates what the plan takes in an entry of the whole saga.
	planBytes int
	// corrections counts the results that an operator has replaced.
	corrections int
}

// keyOf names the marker of a function's step. The key does not follow from the step's index: after a restore, new code
// may give the step another index, and the step must still find its marker.
func keyOf(name string) string {
	sum := sha256.Sum256([]byte(name))
	return "f" + strings.ToLower(base32.StdEncoding.EncodeToString(sum[:5])[:7])
}

func (f *function) hasReturned() bool { return f.State == protocol.StateCompleted }

// isOpen reports whether the function may take another turn.
func (f *function) isOpen() bool {
	return f.State == protocol.StateWaiting || f.State == protocol.StateRunning
}

// lastTurnOf returns the steps at the end of the list that one turn has added.
func lastTurnOf(steps []*step) []*step {
	first := len(steps)
	for first > 0 && steps[first-1].Turn == steps[len(steps)-1].Turn {
		first--
	}
	return steps[first:]
}

// turns counts the turns that have added steps.
func (f *function) turns() int {
	if steps := f.saga.steps; len(steps) > 0 {
		return steps[len(steps)-1].Turn
	}
	return 0
}

// waitsOnlyFor reports whether the function is waiting, and all the steps of its last turn pass the test.
func (f *function) waitsOnlyFor(test func(*step) bool) bool {
	return f.State == protocol.StateWaiting && all(lastTurnOf(f.saga.steps), test)
}

// wantsTurn reports whether the host is to be asked. After a restore, the function takes turns even in a saga that is to
// be compensated, to find the steps that it had come to.
func (f *function) wantsTurn() bool {
	s := f.saga
	if f.State != protocol.StateRunning || s.Terminated || s.Unchecked || s.isVerifying() {
		return false
	}
	return s.Reason == nil || f.Doubtful
}

// serve marks the function as stuck if it is, and asks for a turn if one is due. A function never runs out of tries.
func (f *function) serve() {
	s := f.saga
	switch {
	case s.Unchecked:
		f.holdForOperator(functionMayHaveGoneOn)
	case f.State != protocol.StateRunning || s.Terminated || f.Stuck:
	case f.Failures >= stuckFailures || f.takesTooLong():
		f.markStuck()
	}
	switch {
	case !f.wantsTurn():
		f.clearRequest()
	case !s.dirty && f.mustSend(protocol.KindTurn):
		f.sendTurn()
	}
}

// turnRef names the results that a turn is given. It keeps the saga from taking an answer that rests on results which
// only another owner has seen, or which an operator has corrected since.
func (f *function) turnRef() string {
	return f.k.Epoch() + "." + strconv.Itoa(len(f.saga.Plan)+f.corrections)
}

func (f *function) sendTurn() {
	s, planned, send := f.saga, f.plan(), f.newSend()
	r, past := &send.Record, s.steps
	if f.session != "" {
		past = lastTurnOf(past)
		r.Session, send.Replica = f.session, f.replica
		r.Calls = []protocol.Invocation{{Op: planned.Op}}
	} else {
		r.Calls = []protocol.Invocation{s.k.Invocation(planned.Agent, planned.Op, planned.Args, s.Uses[f.Index])}
		send.Replica = s.k.Route(planned.Agent, r)
	}
	f.session, f.replica = "", ""
	r.Done = len(s.Plan)
	r.Turn = &protocol.Turn{Ref: f.turnRef(), NowMillis: s.now().UnixMilli(), Steps: make([]protocol.TurnStep, len(past))}
	for i, st := range past {
		r.Turn.Steps[i] = protocol.TurnStep{Name: st.plan().Name, Work: st.Work, Result: st.Result, Refusal: st.Refusal}
	}
	// A turn has no effect, so it need not wait for the journal. In a sampled trace it does, as its span needs a stored parent.
	gate := kernel.Open
	if tracing.Sampled(s.Trace) {
		gate = s.gate
	}
	s.k.Emit(gate, send)
}
