package protocol

import "time"

// Version is the version of the wire records. Every frame carries it.
const Version = 1

// Limits on what a caller may send. Input that exceeds a limit is refused with [ErrInvalid] before any work
// starts.
const (
	// MaxIDBytes bounds the id of a transaction and the name of a job.
	MaxIDBytes = 200
	// MaxNameBytes bounds the name of a namespace, agent, operation or step.
	MaxNameBytes = 64
	// MaxCommitIDBytes bounds a commit identification.
	MaxCommitIDBytes = 4000
	// MaxPayloadBytes bounds the sum of a transaction's arguments and messages.
	// The same bound holds, separately, for the sum of its results.
	MaxPayloadBytes = 256 << 10
	// MaxResultBytes bounds what one branch or step returns.
	MaxResultBytes = 64 << 10
	// MaxAgents bounds the agents of one two-phase transaction.
	MaxAgents = 63
	// MaxCalls bounds the operations and messages of one transaction.
	MaxCalls = 1000
	// MaxSteps bounds the steps of one saga.
	MaxSteps = 200
	// MaxFunctionSteps bounds the steps of a saga that is a function. At most MaxSteps of them run at once.
	MaxFunctionSteps = 2000
	// MaxSignals bounds the signals of one saga.
	MaxSignals = 2000
	// MaxLabels bounds the labels of a transaction. A key has up to MaxNameBytes, and a value up to MaxIDBytes.
	MaxLabels = 16
	// MaxNesting bounds how deep objects and arrays nest in arguments and results.
	MaxNesting = 64
	// MaxTreeDepth bounds the levels of agents below the initiator, and the levels of child sagas.
	MaxTreeDepth = 16
	// MaxTimeout bounds every timeout and delay that a caller sets.
	MaxTimeout = 365 * 24 * time.Hour
)

// DefaultTimeout is how long votes are waited for when a transaction names no
// timeout.
const DefaultTimeout = 60 * time.Second
