package saga

import (
	"cmp"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

// A function is the first step of its saga, and comes after the steps that it last asked for. While they run it
// is waiting. Then it takes a turn at its host, which answers with the next ones, or with the function's end.

// function is what a saga keeps in memory about its function.
type function struct {
	// session names the run that the replica has kept since the last turn, which needs only what is new.
	session, replica string
	// steps has them by keyOf their names.
	steps map[string]*step
	// planBytes is about what the steps take in a whole entry.
	planBytes int
	// corrections counts the results that an operator has replaced.
	corrections int
}

// keyOf names the marker of a function's step. It does not follow from the step's index: after a restore, new code
// may give the step another, and it must still find its marker.
func keyOf(name string) string {
	sum := sha256.Sum256([]byte(name))
	return "f" + strings.ToLower(base32.StdEncoding.EncodeToString(sum[:5])[:7])
}

func (s *Saga) hasFunction() bool { return s.steps[0].isFunction() }

// turnOf gives the steps that were added together with the one at the index, up to that one.
func (s *Saga) turnOf(index int) []*step {
	first := index
	for first > 0 && s.steps[first-1].Turn == s.steps[index].Turn {
		first--
	}
	return s.steps[first : index+1]
}

// link puts the function after the steps of its last turn.
func (s *Saga) link() {
	if last := len(s.steps) - 1; last > 0 && s.hasFunction() {
		s.steps[0].after = nil
		for _, st := range s.turnOf(last) {
			s.steps[0].after = append(s.steps[0].after, st.Index)
		}
	}
}

// turnRef keeps this owner from taking an answer that rests on results which only another has seen, or which
// have been corrected.
func (s *Saga) turnRef() string {
	return s.k.Epoch() + "." + strconv.Itoa(len(s.steps)+s.function.corrections)
}

// sendTurn does not wait for the journal, as a turn has no effect. In a trace, its span needs its parent.
func (st *step) sendTurn(send *kernel.Send) {
	s, planned, r := st.saga, st.plan(), &send.Record
	past, gate := s.steps[1:], kernel.Open
	if r.Session, send.Replica = s.function.session, s.function.replica; r.Session != "" {
		past, r.Calls = s.turnOf(len(s.steps)-1), []protocol.Invocation{{Op: planned.Op}}
	} else {
		r.Calls = []protocol.Invocation{s.k.Invocation(planned.Agent, planned.Op, planned.Args, s.Uses[0])}
		send.Replica = s.k.Route(planned.Agent, r)
	}
	s.function.session, s.function.replica = "", ""
	r.Done, r.Turn = len(s.steps), &protocol.Turn{Ref: s.turnRef(), NowMillis: s.now().UnixMilli(), Steps: make([]protocol.TurnStep, len(past))}
	for i, done := range past {
		r.Turn.Steps[i] = protocol.TurnStep{Name: done.plan().Name, Work: done.Work, Result: done.Result, Refusal: done.Refusal}
	}
	if tracing.Sampled(s.Trace) {
		gate = s.gate
	}
	s.k.Emit(gate, send)
}

// receiveTurn takes the host's answer.
func (st *step) receiveTurn(r *protocol.Record) {
	s, reason := st.saga, kernel.ReasonFrom(st.plan().Agent, r.Reason)
	switch {
	case st.request.kind != protocol.KindTurn || r.Answers != protocol.KindTurn:
	case r.Kind == protocol.KindFailure && reason.Code == protocol.ReasonLostWork:
		st.hangUp()
	case r.Kind == protocol.KindFailure:
		st.failed(reason.Message)
	case r.Turn == nil || r.Turn.Ref != s.turnRef():
	case r.Turn.Error != nil:
		st.functionFailed(r.Turn.Error)
	default:
		added, err := s.checkTurn(r.Turn)
		if mistake, is := errors.AsType[*protocol.Error](err); is {
			st.functionFailed(&protocol.Reason{Code: protocol.ReasonInvalid, Message: mistake.Message})
		} else if err != nil {
			st.failed(err.Error())
		} else {
			st.takeTurn(r, added)
		}
	}
}

// functionFailed has the saga compensated. After the pivot there is only the way forward, with other code.
func (st *step) functionFailed(given *protocol.Reason) {
	s, reason := st.saga, kernel.ReasonFrom(st.plan().Agent, given)
	if cause := s.function.steps[keyOf(given.Step)]; cause != nil {
		reason = cause.reason(reason.Code, reason.Message)
	}
	if !slices.Contains([]protocol.ReasonCode{protocol.ReasonDeadline, protocol.ReasonInvalid, protocol.ReasonBadArguments}, reason.Code) {
		reason.Code = protocol.ReasonRefused
	}
	if s.isCommitted() {
		st.failed("the function has failed after its pivot, where nothing can be compensated: " + reason.Message)
		return
	}
	s.note(st, protocol.EventAck, string(protocol.StateRefused))
	st.Failures, st.Error = 0, reason.Message
	st.settle(protocol.StateRefused)
	s.abort(reason)
}

// addition is a step that has been checked.
type addition struct {
	protocol.TurnStep
	planned   protocol.Step
	stateless bool
}

// checkTurn gives a protocol.Error for a mistake, which ends the saga. Any other error may pass when an agent or
// the function has been deployed.
func (s *Saga) checkTurn(turn *protocol.Turn) (added []addition, err error) {
	if err := turn.Validate(); err != nil {
		return nil, err
	}
	if !turn.Returned {
		for _, asked := range turn.Steps {
			next := addition{TurnStep: asked, planned: *cmp.Or(asked.Step, &protocol.Step{})}
			next.planned.Name = asked.Name
			if next.stateless, err = s.checkAddition(&next.planned, added); err != nil {
				return nil, err
			}
			added = append(added, next)
		}
	} else if len(turn.Publish) > 0 {
		added = []addition{{planned: publishing(turn.Publish), stateless: true}}
	}
	planBytes, resultBytes := s.function.planBytes, s.resultBytes+len(turn.Result)
	for _, next := range added {
		planBytes, resultBytes = planBytes+encodedSize(&next.planned), resultBytes+len(next.Result)
	}
	switch {
	case !turn.Returned && len(s.steps)-1+len(added) > protocol.MaxFunctionSteps:
		return nil, mistake("a function has at most %d steps: give some of them to child sagas", protocol.MaxFunctionSteps)
	case planBytes > format.MaxPlanBytes:
		return nil, mistake("the function's steps and messages pass the limit of %d bytes: give some of them to child sagas", format.MaxPlanBytes)
	case resultBytes > protocol.MaxPayloadBytes:
		return nil, mistake("the saga's results pass the limit of %d bytes", protocol.MaxPayloadBytes)
	}
	return added, nil
}

func mistake(format string, args ...any) error {
	return protocol.Errorf(protocol.CodeInvalid, "", format, args...)
}

func (s *Saga) checkAddition(planned *protocol.Step, beside []addition) (stateless bool, err error) {
	if known := s.function.steps[keyOf(planned.Name)]; known != nil && known.plan().Name != planned.Name {
		return false, fmt.Errorf("the names of steps %q and %q happen to have the same hash: rename the second", known.plan().Name, planned.Name)
	} else if known != nil {
		return false, fmt.Errorf("the code differs from what has run, at step %q: %s", planned.Name, s.difference(known.plan(), planned))
	}
	stateless, compensable, err := s.m.checkStep(planned)
	planned.Pivot = planned.Pivot && !s.isCommitted()
	switch {
	case err != nil:
		return false, fmt.Errorf("step %q: %w", planned.Name, err)
	case slices.ContainsFunc(beside, func(other addition) bool { return keyOf(other.Name) == keyOf(planned.Name) }):
		return false, mistake("two steps are called %q, or have names with the same hash", planned.Name)
	case planned.Pivot && s.Parent != nil && s.Parent.Undoes:
		return false, mistake("step %q is a pivot, in a child saga that its parent may have to compensate: make the child its parent's pivot", planned.Name)
	case planned.Function != nil && s.depth() >= protocol.MaxTreeDepth:
		return false, mistake("step %q: child sagas have at most %d levels", planned.Name, protocol.MaxTreeDepth)
	case !compensable && !planned.Pivot && !planned.NoCompensation && !s.isCommitted():
		return false, mistake("%s", lacksCompensation(planned.Name))
	}
	return stateless, nil
}

// encodedSize counts a step's state too.
func encodedSize(planned *protocol.Step) int {
	const state = 200
	line, _ := codec.Encode(planned)
	return len(line) + state
}

func (st *step) takeTurn(r *protocol.Record, added []addition) {
	s, turn := st.saga, st.saga.steps[len(st.saga.steps)-1].Turn+1
	s.count(-1)
	for _, next := range added {
		step := s.grow(next.planned, s.usesOf(next.planned))
		step.Turn, step.Work, step.Stateless, step.Doubtful = turn, next.Work, next.stateless, st.Doubtful && !r.Turn.Returned
		if step.touch(); next.Step == nil && !r.Turn.Returned {
			step.Result = next.Result
			step.set(protocol.StateCompleted)
		}
	}
	s.count(1)
	s.link()
	st.Failures, st.Error = 0, ""
	if r.Turn.Returned {
		st.completed(r.Turn.Result)
	} else {
		s.function.session, s.function.replica = kernel.Clip(r.Session), r.Replica
		st.settle(protocol.StateWaiting)
	}
}

// keepRefusal keeps the reason for the function, with its message if there is room.
func (st *step) keepRefusal(reason *protocol.Reason) {
	st.Refusal = &protocol.Reason{Code: reason.Code}
	if st.saga.resultBytes+len(reason.Message) <= protocol.MaxPayloadBytes {
		st.Refusal.Message = reason.Message
	}
	st.Error = st.Refusal.Message
}
