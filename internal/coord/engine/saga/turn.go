package saga

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// receive takes the host's answer to a turn.
func (f *function) receive(r *protocol.Record) {
	reason := kernel.ReasonFrom(f.plan().Agent, r.Reason)
	switch {
	case f.request.Kind != protocol.KindTurn || r.Answers != protocol.KindTurn:
	case r.Kind == protocol.KindFailure && reason.Code == protocol.ReasonLostWork:
		// The replica no longer has the run, so the next request gives the function all its results.
		f.clearRequest()
	case r.Kind == protocol.KindFailure:
		f.countFailure(reason.Message)
	case r.Turn == nil || r.Turn.Ref != f.turnRef():
	case r.Turn.Error != nil:
		f.returnedError(r.Turn.Error)
	default:
		added, err := f.checkTurn(r.Turn)
		if mistake, is := errors.AsType[*protocol.Error](err); is {
			f.returnedError(&protocol.Reason{Code: protocol.ReasonInvalid, Message: mistake.Message})
		} else if err != nil {
			f.countFailure(err.Error())
		} else {
			f.takeTurn(r, added)
		}
	}
}

// returnedError has the saga compensated. After the pivot that is impossible, so the function is tried until its code is mended.
func (f *function) returnedError(given *protocol.Reason) {
	s, reason := f.saga, kernel.ReasonFrom(f.plan().Agent, given)
	if cause := s.taskNamed(given.Step); cause != nil {
		reason = cause.reason(reason.Code, reason.Message)
	}
	switch reason.Code {
	case protocol.ReasonDeadline, protocol.ReasonInvalid, protocol.ReasonBadArguments:
	default:
		reason.Code = protocol.ReasonRefused
	}
	if s.isIrreversible() {
		f.countFailure("the function has failed after its pivot, where nothing can be compensated: " + reason.Message)
		return
	}
	f.note(protocol.EventAck, string(protocol.StateRefused))
	f.Failures, f.Error = 0, reason.Message
	f.moveTo(protocol.StateRefused)
	s.abort(reason)
}

// addition is a step that a turn asks for.
type addition struct {
	protocol.TurnStep
	planned protocol.Step
}

// checkTurn returns the steps to add. A [protocol.Error] is a mistake in the function, and ends the saga. Any other error
// may pass when an agent or new code for the function is deployed.
func (f *function) checkTurn(turn *protocol.Turn) (added []addition, err error) {
	if err := turn.Validate(); err != nil {
		return nil, err
	}
	if !turn.Returned {
		for _, asked := range turn.Steps {
			next := addition{TurnStep: asked, planned: *cmp.Or(asked.Step, &protocol.Step{})}
			next.planned.Name = asked.Name
			if err := f.checkAddition(&next.planned, added); err != nil {
				return nil, err
			}
			added = append(added, next)
		}
	} else if len(turn.Publish) > 0 {
		added = []addition{{planned: planMessages(turn.Publish)}}
	}
	planBytes, resultBytes := f.planBytes, len(turn.Result)
	for _, next := range added {
		planBytes += encodedSize(&next.planned)
		resultBytes += len(next.Result)
	}
	const advice = "give some of them to child sagas"
	switch {
	case !turn.Returned && len(f.saga.steps)+len(added) > protocol.MaxFunctionSteps:
		return nil, mistake("a function has at most %d steps: %s", protocol.MaxFunctionSteps, advice)
	case planBytes > format.MaxPlanBytes:
		return nil, mistake("the function's steps and messages pass the limit of %d bytes: %s", format.MaxPlanBytes, advice)
	case !f.saga.hasRoomFor(resultBytes):
		return nil, mistake("the saga's results pass the limit of %d bytes", protocol.MaxPayloadBytes)
	}
	return added, nil
}

func mistake(format string, args ...any) error {
	return protocol.Errorf(protocol.CodeInvalid, "", format, args...)
}

// checkAddition checks a step against those that have run, and those ahead of it in the same turn. Once the saga is
// irreversible, a further pivot becomes an ordinary step.
func (f *function) checkAddition(planned *protocol.Step, sameTurn []addition) error {
	s, name, key := f.saga, planned.Name, keyOf(planned.Name)
	if known := f.stepsByKey[key]; known != nil {
		if known.plan().Name != name {
			return fmt.Errorf("the names of steps %q and %q happen to have the same hash: rename the second", known.plan().Name, name)
		}
		return fmt.Errorf("the code differs from what has run, at step %q: %s", name, s.difference(known.plan(), planned))
	}
	kind := kindOf(planned, s.m.isStateless(planned))
	compensable, err := kind.check(s.m, planned)
	planned.Pivot = planned.Pivot && !s.isIrreversible()
	switch {
	case err != nil:
		return fmt.Errorf("step %q: %w", name, err)
	case slices.ContainsFunc(sameTurn, func(other addition) bool { return keyOf(other.Name) == key }):
		return mistake("two steps are called %q, or have names with the same hash", name)
	case planned.Pivot && s.Parent != nil && s.Parent.Undoes:
		return mistake("step %q is a pivot, in a child saga that its parent may have to compensate: "+
			"make the child its parent's pivot", name)
	case kind.traits().ownSaga && s.depth() >= protocol.MaxTreeDepth:
		return mistake("step %q: child sagas have at most %d levels", name, protocol.MaxTreeDepth)
	case !compensable && !planned.Pivot && !planned.NoCompensation && !s.isIrreversible():
		return mistake("%s", lacksCompensation(name))
	}
	return nil
}

// encodedSize estimates what a step and its state take in a journal entry.
func encodedSize(planned *protocol.Step) int {
	const stateBytes = 200
	line, _ := codec.Encode(planned)
	return len(line) + stateBytes
}

func (f *function) takeTurn(r *protocol.Record, added []addition) {
	s, turn := f.saga, f.turns()+1
	s.count(-1)
	for _, next := range added {
		st := s.addStep(next.planned, s.usesOf(next.planned))
		st.Turn, st.Work = turn, next.Work
		st.Stateless, st.Doubtful = s.m.isStateless(&next.planned), f.Doubtful && !r.Turn.Returned
		st.setKind()
		st.markChanged()
		if st.kind == (value{}) {
			st.Result = next.Result
			st.begin()
		}
	}
	s.count(1)
	f.Failures, f.Error = 0, ""
	if r.Turn.Returned {
		f.complete(r.Turn.Result)
		return
	}
	f.session, f.replica = kernel.Clip(r.Session), r.Replica
	f.moveTo(protocol.StateWaiting)
}
