// Package saga is the state machine of sagas. A saga is a graph of steps, each of which commits by itself and is
// compensated if the saga fails. The steps are either listed when the saga is submitted, or added by its function.
//
// # States
//
// A saga goes through these states:
//
//	running ---all steps have completed--> completed
//	running ---a refusal, a deadline or a cancel, before the pivot--> compensating
//	compensating ---all steps are settled--> compensated
//	running or compensating ---an operator--> terminated
//
// Each step goes through these:
//
//	waiting ---the steps before it have passed--> running --> completed or refused
//	running ---its agent will answer later--> awaiting_answer --> completed
//	completed, awaiting_answer or running ---the steps after it are settled--> compensating --> compensated
//	completed ---the steps after it are settled, and it has no compensation--> kept
//	waiting ---it is a sleep or a signal--> sleeping or awaiting_signal --> completed
//	waiting ---its condition does not hold, or the saga is compensated--> skipped
//
// A step is settled when it is refused, compensated, kept or skipped. A step has passed when the steps after it may
// start: it has completed, its condition did not hold, or its refusal goes to the saga's function.
//
// # How a saga moves
//
// An input records a fact, and calls advance (course.go). Advance changes the states, journals the changes, and then
// sends the request that each state calls for. A saga is journalled whole when it is accepted. After that, every change
// is journalled before any request that depends on it: a step's result before the next step, and the decision to
// compensate before a compensation. Timers are not stored, as each advance sets them from the state.
//
// # Where things are
//
//	kind.go      what a kind of step must implement, and how to add a kind
//	kind_*.go    one file for each kind: call, outside, messages, twophase, child, wait and value
//	step.go      the rules that the kinds share
//	function.go  the saga's function, which is not a step; turn.go takes its answers
//	task.go      what steps and the function share: a journalled state, a result and failed tries
//	request.go   how a request to an agent is repeated; window.go bounds the open requests
//	restore.go   what a saga does when its journal has lost entries
//	verbs.go     cancel and retry; byhand.go has marks and termination
package saga
