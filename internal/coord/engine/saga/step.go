package saga

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// step is a step of a saga. This file has the rules that the kinds share.
type step struct {
	task
	kind kind
	// after has the steps that come directly before, in a saga whose steps were listed.
	after []*step
	// sent counts how often the step may have been started, at an agent or as a transaction or saga of its own.
	sent int
	// open has the copies of an outside call that may have had, or may yet have, an effect.
	open copies
}

// setKind must be called whenever Stateless is set.
func (st *step) setKind() { st.kind = kindOf(st.plan(), st.Stateless) }

func (st *step) isPivot() bool { return st == st.saga.pivot }

// hasPassed reports whether the steps after this one may start.
func (st *step) hasPassed() bool {
	return st.State == protocol.StateCompleted || (st.isSettled() && (st.Omitted || st.Refusal != nil))
}

func all(steps []*step, test func(*step) bool) bool {
	return !slices.ContainsFunc(steps, func(st *step) bool { return !test(st) })
}

// activate adds the step to the saga's active list. A loop that is going through the list does not see the change.
func (st *step) activate() {
	s := st.saga
	i, found := slices.BinarySearchFunc(s.active, st, func(a, b *step) int { return a.Index - b.Index })
	switch {
	case i == len(s.active):
		s.active = append(s.active, st)
	case !found:
		s.active = slices.Insert(slices.Clip(s.active), i, st)
	}
}

// isAtRest reports whether there is nothing to do for the step until it changes again.
func (st *step) isAtRest() bool {
	if st.Unconfirmed || st.kind.needsVerifying(st) {
		return false
	}
	return st.hasPassed() || (st.isSettled() && st.saga.State != protocol.StateRunning)
}

// begin starts the step. A wait may end at once.
func (st *step) begin() {
	st.kind.start(st)
	st.kind.poll(st)
}

// wantedByState returns the request that the states of the step and its saga call for, for a kind that has an effect.
func (st *step) wantedByState() protocol.Kind {
	s := st.saga
	switch {
	case s.Terminated:
		return ""
	case st.State == protocol.StateCompensating:
		return protocol.KindCompensate
	case st.State != protocol.StateRunning, s.isVerifying():
		return ""
	case st.Omitted || s.Reason != nil:
		return protocol.KindAsk
	}
	return protocol.KindStep
}

// serve marks the step as stuck if it is, and has its kind carry out the request that its state calls for.
func (st *step) serve() {
	wanted := st.kind.wanted(st)
	switch {
	case st.mayHaveLostAnswer():
		st.holdForOperator(answerMayBeLost)
	case st.mustSucceed() && !st.Stuck && st.isStuck():
		st.markStuck()
	}
	if wanted == "" && st.request.Kind != protocol.KindStep {
		// The step may hold the place in the window that the saga needs in order to go on.
		st.clearRequest()
	}
	if wanted == "" || st.saga.dirty {
		return
	}
	if st.request.Kind != "" && st.request.Kind != wanted {
		st.clearRequest()
	}
	st.kind.serve(st, wanted)
}

// mustSucceed reports whether the step's present work is tried without limit, and shown as stuck while it fails.
func (st *step) mustSucceed() bool {
	s := st.saga
	if s.Terminated || (!st.inProgress() && st.State != protocol.StateCompensating) {
		return false
	}
	// After a restore, a function's step is retried for ever, so that the replay takes the same path.
	replays := s.function != nil && st.Doubtful && st.State == protocol.StateRunning
	return replays || s.Reason != nil || s.isIrreversible() || st.State == protocol.StateCompensating
}

func (st *step) isStuck() bool {
	if st.Failures >= stuckFailures {
		return true
	}
	awaitsAnswer := st.State == protocol.StateAwaitingAnswer && !st.isPivot()
	if awaitsAnswer || st.awaitsTimeOrSignal() || st.kind.traits().ownSaga {
		// Such a step may take as long as its own timeout allows.
		return st.overdueOrWake()
	}
	return st.takesTooLong()
}

// overdueOrWake reports whether the step's timeout has passed. If it has not, the saga is woken when it does.
func (st *step) overdueOrWake() bool {
	limit := time.Duration(st.plan().Timeout)
	return limit > 0 && st.saga.reachedOrWake(st.Started.Add(limit))
}

func (st *step) timedOut() *protocol.Reason {
	planned := st.plan()
	if st.State == protocol.StateAwaitingSignal {
		return st.reason(protocol.ReasonDeadline, fmt.Sprintf("the signal %q did not come within %s", planned.Signal, planned.Timeout))
	}
	return st.reason(protocol.ReasonDeadline, fmt.Sprintf("the step did not complete within %s", planned.Timeout))
}

// failed records a failed try, and has the saga compensated if that was the step's last.
func (st *step) failed(message string) {
	st.countFailure(message)
	if st.State == protocol.StateRunning && !st.mustSucceed() && st.Failures >= cmp.Or(st.plan().Retry.Tries, protocol.DefaultTries) {
		st.saga.abort(st.reason(protocol.ReasonExhausted, fmt.Sprintf("%d tries failed, the last with: %s", st.Failures, st.Error)))
	}
}

// failedRound is failed for a try that has used up the step's key or id, so that the next try needs a new one.
func (st *step) failedRound(message string) {
	st.failed(message)
	st.Round++
	st.markChanged()
}

// refused takes the final "no" for a step that is in progress.
func (st *step) refused(reason *protocol.Reason) {
	st.note(protocol.EventAck, string(protocol.StateRefused))
	st.Error, st.Omitted = reason.Message, false
	mayHaveRun := st.kind.weighRefusal(st)
	switch {
	case reason.Code == protocol.ReasonInterrupted:
		st.moveTo(protocol.StateSkipped)
	case mayHaveRun:
		// The step is compensated like one that has completed.
		st.moveTo(protocol.StateCompleted)
	default:
		st.moveTo(protocol.StateRefused)
	}
	st.passOnRefusal(reason)
}

// passOnRefusal gives a step's refusal to the saga's function, which gets it once nothing is left of the step. If there is
// no function, or the function cannot handle the refusal, the saga is compensated.
func (st *step) passOnRefusal(reason *protocol.Reason) {
	effectStays := !st.isSettled() && st.plan().NoCompensation
	if st.saga.function == nil || reason.Code != protocol.ReasonRefused || effectStays {
		st.saga.abort(reason)
		return
	}
	st.storeRefusal(reason)
	st.markChanged()
	if !st.isSettled() {
		st.kind.undo(st)
	}
}

// storeRefusal keeps the reason for the function, with its message if there is room for that.
func (st *step) storeRefusal(reason *protocol.Reason) {
	st.Refusal = &protocol.Reason{Code: reason.Code}
	if st.saga.hasRoomFor(len(reason.Message)) {
		st.Refusal.Message = reason.Message
	}
	st.Error = st.Refusal.Message
}

// compensateOrKeep starts the step's compensation, or leaves the effect of a step that has none.
func (st *step) compensateOrKeep() {
	if st.plan().NoCompensation {
		st.moveTo(protocol.StateKept)
		return
	}
	st.moveTo(protocol.StateCompensating)
	st.Failures, st.Error, st.Started = 0, "", st.saga.now()
	st.open.clear()
}

func (st *step) compensated() {
	st.note(protocol.EventAck, string(protocol.Compensated))
	st.Error = ""
	if st.Refusal != nil {
		st.Error = st.Refusal.Message
	}
	st.moveTo(protocol.StateCompensated)
}

// resolve replaces the references in arguments with the results of earlier steps. A function reads results itself, so its
// steps have no references, and neither have messages.
func (st *step) resolve(args json.RawMessage) (json.RawMessage, error) {
	s := st.saga
	if s.function != nil || st == s.messages {
		return args, nil
	}
	return payload.Resolve(args, protocol.MaxPayloadBytes, func(name string) (json.RawMessage, bool) {
		earlier := s.taskNamed(name)
		return earlier.Result, earlier.Omitted
	})
}

// unresolvable handles arguments that refer to something which a result lacks. Results never change, so a step with such
// arguments has never been sent.
func (st *step) unresolvable(err error) {
	if st.State == protocol.StateCompensating || st.saga.isIrreversible() {
		st.failed(err.Error())
		return
	}
	st.sent = 0
	st.open.clear()
	st.refused(st.reason(protocol.ReasonBadArguments, kernel.Clip(err.Error())))
}

// nestedID returns the id of the transaction or child saga that runs the step's present round. The id hashes to this shard.
func (st *step) nestedID() string {
	base := fmt.Sprintf("%s/%s/%d", st.saga.attempt, st.plan().Name, st.Round+1)
	id := base
	for salt := 1; subjects.Shard(id, st.k.Config.Shards) != st.k.Config.Shard; salt++ {
		id = fmt.Sprintf("%s.%d", base, salt)
	}
	return id
}

// nestedOptions returns the options that such a transaction or child saga inherits.
func (s *Saga) nestedOptions() protocol.Options {
	return protocol.Options{BothWaves: s.Options.BothWaves, Labels: s.Options.Labels}
}
