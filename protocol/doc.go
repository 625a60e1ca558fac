// Package protocol is the vocabulary that initiators, coordinators and agents
// share. It does no I/O.
//
// Most programs need three things from it:
//
//   - [Transaction], with [Call] to name the work of each branch;
//   - [Result], with [Value] to read what an operation returned;
//   - the errors, such as [ErrRolledBack] and [ErrUnknown], for errors.Is.
//
// [Record], [Request] and [Announcement] are the messages on the wire. Only an
// agent or initiator that speaks NATS without this module's runtime needs them.
package protocol
