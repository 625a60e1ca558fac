// Package protocol is the vocabulary that initiators, coordinators and agents
// share. It does no I/O.
//
// A program needs about a dozen of its names.
//
// To say what is to be done:
//   - [Op] declares an operation with its types, and [Call] names an operation without them.
//   - [Transaction] is the unit of work. It has a [Branch] for each operation of a two-phase commit, or a [Step] for each
//     step of a saga, and may have a [Message] to publish.
//   - [Options] holds a transaction's timeout and [Labels], and [From] refers to the result of an earlier step.
//
// To learn the outcome:
//
//   - [Result] has the [Outcome], and [Value] reads what an operation returned.
//   - [ErrRolledBack], [ErrCompensated] and [ErrUnknown] are for errors.Is. After ErrUnknown, the work may still go on.
//   - [Filter] selects the transactions to list.
//
// [Record], [Request] and [Announcement] are the messages on the wire. Only an
// agent or initiator that speaks NATS without this module's runtime needs them.
package protocol
