// Package protocol is the vocabulary that initiators, coordinators and agents
// share. It does no I/O.
//
// A program needs about a dozen of its names.
//
// To say what is to be done:
//
//   - [Op] declares an operation with its types, and [Call] names one without.
//   - [Transaction] is the unit of work. It has a [Branch] for each operation of a two-phase commit, or a [Step] for each
//     of a saga, and may have a [Message] to publish.
//   - [Options] has its timeout and its [Labels], and [From] refers to the result of an earlier step.
//
// To learn what became of it:
//
//   - [Result] has the [Outcome], and [Value] reads what an operation returned.
//   - [ErrRolledBack], [ErrCompensated] and [ErrUnknown] are for errors.Is. After the last, the work may still go on.
//   - [Filter] says what a list is to find.
//
// [Record], [Request] and [Announcement] are the messages on the wire. Only an
// agent or initiator that speaks NATS without this module's runtime needs them.
package protocol
