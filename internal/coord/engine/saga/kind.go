package saga

import (
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// kind has the rules in which steps differ. The rest of the package asks a step's kind, and does not look at the plan to
// tell steps apart. A kind has no state: what it must remember belongs to the step.
//
// To add a kind of step:
//
//  1. Write kind_NAME.go, with a type that embeds [defaults] and has the methods that are declared directly below.
//     Then go through [optional], and override each method whose default is wrong for the kind.
//  2. Have [kindOf] choose the type.
//  3. Add the fields that describe the step to protocol.Step, with their checks in protocol's Validate and their part in
//     format.Digest. Have format.SagaStart.Kind give the journal entry a kind that older releases refuse. State that must
//     outlast a takeover goes into format.StepState. If the step names operations, kernel.EachCall must visit them, and
//     if a function can ask for the step, package flow needs a call for that.
//  4. Add the kind to the table in kinds_test.go, and give the simulator a story with it.
type kind interface {
	traits() traits

	// calls returns the operations and functions that the step names, those that undo it included.
	calls(planned *protocol.Step) []protocol.Branch
	// check compares the step with the agents' declarations before the step is accepted. A step that is not compensable
	// must be the pivot, come after the pivot, or say that it has no compensation.
	check(m *Machine, planned *protocol.Step) (compensable bool, err error)
	// describe names the work, for the message that shows how a function's new code differs.
	describe(planned *protocol.Step) string
	// show adds what is particular to the kind to the step's result.
	show(st *step, result *protocol.StepResult)

	// start gives the step its first state, once the steps before it have passed. It sends nothing.
	start(st *step)
	// wanted returns the request that the step's state calls for: to run the step, to compensate it, or to ask what became
	// of it. It returns the empty kind if there is none.
	wanted(st *step) protocol.Kind
	// serve carries out the wanted request. Each advance calls it again, after the step's state is in an entry, so it must
	// notice what it has already done. The outcome goes to the step's complete, refused, failed or compensated.
	serve(st *step, wanted protocol.Kind)

	// mayHaveEffect reports whether a step that is in progress has had, or may yet have, an effect. If not, a saga that is
	// compensated skips the step.
	mayHaveEffect(st *step) bool
	// undo settles the step, or starts its compensation, once the steps after it are settled. It may do neither while the
	// step's own outcome is being found out, and is then called again.
	undo(st *step)

	// witnesses names the agents that may have seen the step run in entries which a restored journal lacks. A new owner
	// hears them before it compensates the saga. The step is in progress, or is next to start.
	witnesses(st *step) []string

	optional
}

// optional has the methods of a kind that [defaults] implements.
type optional interface {
	// poll is called by each advance of a running saga, for a step that ends when the saga's own time or signals say so.
	poll(st *step)
	// receive takes a record from the agent in the step's plan.
	receive(st *step, r *protocol.Record)
	// weighRefusal reports whether an earlier try of a refused step may have had an effect. It ends the doubt that a
	// restore has left about the step, if a refusal is proof.
	weighRefusal(st *step) (mayHaveRun bool)
	// isBusy reports whether another machine is at work for the step, so that a test's clock must not move yet.
	isBusy(st *step) bool

	// needsVerifying reports whether a restored saga must ask if a step that is done has been compensated since.
	needsVerifying(st *step) bool
	// assumeRun completes a doubtful, running step that no one can be asked about, and reports whether it did so.
	assumeRun(st *step) bool

	// refuseMark says why an operator may not mark the step as done, or as refused. It returns "" if nothing speaks against that.
	refuseMark(st *step, done bool) string
	// withdraw stops the step's work before an operator's mark is taken, or says why that is too late.
	withdraw(st *step) (tooLate string)
	// terminate stops what runs for the step when an operator terminates the saga.
	terminate(st *step, c kernel.Caller)
	// mayStillRun reports whether the step's agent may hold a request for the step, or have carried one out. An operator's
	// mark is then unconfirmed until the agent agrees.
	mayStillRun(st *step) bool
	// mayYetDiffer reports whether the step may still turn out to contradict an operator. That keeps an ended saga in memory.
	mayYetDiffer(st *step) bool
}

// traits are the facts about a kind on which the rules for all steps depend.
type traits struct {
	// atAgent says that the step is an operation of the agent in its plan, and may be answered later by a token.
	atAgent bool
	// noMarker says that the agent stores nothing that could prove whether the step has run.
	noMarker bool
	// nested says that the step runs as a transaction or a saga of its own, which only the journal knows of.
	nested bool
	// ownSaga says that a saga of its own runs the step. That may take long, and shows its trouble itself.
	ownSaga bool
	// waits says that the step only waits, and no agent ever hears of it.
	waits bool
	// noResult says that a function reads no result from the step, so an operator who marks the step need not give one.
	noResult bool
}

// kindOf is the one place that tells steps apart. Stateless is from the declaration of the step's agent.
func kindOf(planned *protocol.Step, stateless bool) kind {
	switch {
	case planned.Agent == protocol.Publisher:
		return messages{}
	case planned.Agent != "" && stateless:
		return outsideCall{}
	case planned.Agent != "":
		return call{}
	case len(planned.Branches) > 0:
		return twoPhase{}
	case planned.Function != nil:
		return child{}
	case planned.Sleep != 0:
		return sleep{}
	case planned.Signal != "":
		return signal{}
	}
	return value{}
}

// defaults implements [optional] for a kind that has nothing to add.
type defaults struct{}

func (defaults) poll(*step)                      {}
func (defaults) receive(*step, *protocol.Record) {}
func (defaults) isBusy(*step) bool               { return false }
func (defaults) needsVerifying(*step) bool       { return false }
func (defaults) assumeRun(*step) bool            { return false }
func (defaults) refuseMark(*step, bool) string   { return "" }
func (defaults) withdraw(*step) string           { return "" }
func (defaults) terminate(*step, kernel.Caller)  {}
func (defaults) mayStillRun(*step) bool          { return false }
func (defaults) mayYetDiffer(*step) bool         { return false }

func (defaults) weighRefusal(st *step) bool {
	st.Doubtful = false
	return false
}

// noEffect has the methods of a kind whose steps change nothing outside the saga.
type noEffect struct{ defaults }

func (noEffect) calls(*protocol.Step) []protocol.Branch       { return nil }
func (noEffect) check(*Machine, *protocol.Step) (bool, error) { return true, nil }
func (noEffect) wanted(*step) protocol.Kind                   { return "" }
func (noEffect) serve(*step, protocol.Kind)                   {}
func (noEffect) mayHaveEffect(*step) bool                     { return false }
func (noEffect) undo(st *step)                                { st.moveTo(protocol.StateCompensated) }
func (noEffect) witnesses(*step) []string                     { return nil }

func describeCalls(calls []protocol.Branch) string {
	names := make([]string, len(calls))
	for i, call := range calls {
		names[i] = call.Op + " at " + call.Agent
	}
	return strings.Join(names, ", ")
}
