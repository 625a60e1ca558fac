package saga

import (
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// kind has the rules in which steps differ. A kind has no state: what it must remember belongs to the step. The shared
// rules ask the kind or its [traits]. They know only three kinds by name: messages, which make a saga irreversible, a
// signal, which the saga stores until its step starts, and a value, whose result comes with the function's turn.
//
// To add a kind of step:
//
//  1. Write kind_NAME.go, with a type that implements this interface. Embed [noEffect] if the step changes nothing outside
//     the saga, [operation] if it is one operation at one agent, and otherwise [defaults]. The compiler then names the
//     methods that are left. Go through [optional] too, and override each method whose default is wrong for the kind.
//     A step that waits uses the state sleeping or awaiting_signal, which the shared rules know.
//  2. Have [kindOf] choose the type, and add a row to the table in kinds_test.go.
//  3. Add the step's fields to protocol.Step. Have protocol's Waits, kindsOf and checkReferences, and kernel.EachCall, see
//     them. State that must outlast a takeover goes into format.StepState.
//  4. Keep older releases from misreading the step. format.SagaEntry.Kind must give a new kind of entry to each entry whose
//     Start or Added has the step, and the engine's Replay must take that kind. A submit needs a row in package
//     wire/feature. Add the fields to format.Digest. A test in package format fails until each new field is accounted for.
//  5. For functions, add a call to package flow, and the fields to the description of the work in flow's add. Say in
//     participant/function whether a run stays in memory while the step goes on.
//  6. Show the step in program/render and the console, and give the simulator a story with it.
type kind interface {
	traits() traits

	// calls returns a new slice of the operations and functions that the step names. Those that undo it come last.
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
	// notice what it has already done. It counts each start in the step's sent. The outcome goes to the step's complete,
	// refused, failed or compensated.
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
	// weighRefusal reports whether an earlier try of a refused step may have had an effect. It also clears the step's
	// Doubtful if a refusal proves that the step has not run, as it does by default.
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
	// mayContradictOperator reports whether an agent may yet show that a mark or a termination has done damage. That keeps
	// an ended saga in memory.
	mayContradictOperator(st *step) bool
}

// traits are the facts about a kind on which the rules for all steps depend.
type traits struct {
	// atAgent says that the step is an operation of the agent in its plan. The agent keeps the saga's markers until the saga
	// ends, a token may answer the step later, and an operator may mark the step while the agent is away.
	atAgent bool
	// noMarker says that the agent stores nothing that could prove whether the step has run. So a stuck pivot needs an
	// operator, and a step that is marked as refused stays unconfirmed.
	noMarker bool
	// nested says that the step runs as a transaction or a saga of its own, which cannot be found once the journal has lost
	// its entries. After a restore, such a step stays doubtful when it is marked as done, and runs anew when it is marked as refused.
	nested bool
	// ownSaga says that a saga of its own runs the step. So the step is stuck only once its timeout has passed, and the
	// child saga reports its own trouble.
	ownSaga bool
	// waits says that the step only waits, and no agent ever hears of it.
	waits bool
	// noResult says that a function reads no result from the step, so an operator who marks the step need not give one.
	noResult bool
}

// kindOf chooses a step's kind. A step that names nothing to do is a value. Stateless comes from its agent's declaration.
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

func (defaults) poll(*step)                       {}
func (defaults) receive(*step, *protocol.Record)  {}
func (defaults) isBusy(*step) bool                { return false }
func (defaults) needsVerifying(*step) bool        { return false }
func (defaults) assumeRun(*step) bool             { return false }
func (defaults) refuseMark(*step, bool) string    { return "" }
func (defaults) withdraw(*step) string            { return "" }
func (defaults) terminate(*step, kernel.Caller)   {}
func (defaults) mayStillRun(*step) bool           { return false }
func (defaults) mayContradictOperator(*step) bool { return false }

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
