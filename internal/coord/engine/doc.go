// Package engine is the state machine of one shard: two-phase commit,
// conversations, jobs and sagas. It has no goroutine, clock, random source or
// network. The coordinator and the simulator drive the same code.
//
// A driver has these duties, in this order:
//
//  1. Make an Engine and pass every stored entry, from the last checkpoint on, to
//     [Engine.Replay].
//  2. Append [Claim] at the sequence that it has read up to, replay that too, and
//     call [Engine.Lead].
//  3. Feed it requests, records and agents' presence, and call [Engine.Tick] at
//     [Engine.Deadline].
//  4. After each input, call [Engine.Take]. Append the entries in order, and carry
//     out the effects.
//  5. When entries are acknowledged, add the finished ones to the [Archive], and
//     then call [Engine.Durable].
//  6. Drop the Engine when an append is refused: another owner has claimed the shard.
//
// The engine holds back every effect that depends on an entry until that entry is
// durable, so a driver never needs to order one against the other.
package engine
