package format

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MaxPlanBytes bounds a saga's start as it is encoded. With its results and the states of its steps, it then
// fits a frame.
const MaxPlanBytes = 640 << 10

// shortErrorBytes is what is left of an error where room is short.
const shortErrorBytes = 200

// Shrunk gives the entry without what only explains it, for one that does not fit a frame.
func (entry *Entry) Shrunk() *Entry {
	shrunk := *entry
	switch {
	case entry.Tx != nil:
		shrunk.Tx = new(*entry.Tx)
		shrunk.Tx.Timeline = nil
		shrunk.Tx.Branches = slices.Clone(entry.Tx.Branches)
		for i := range shrunk.Tx.Branches {
			shrunk.Tx.Branches[i].Shown = nil
		}
	case entry.Saga != nil:
		shrunk.Saga = new(*entry.Saga)
		shrunk.Saga.Events = nil
		shrunk.Saga.Steps = slices.Clone(entry.Saga.Steps)
		for i := range shrunk.Saga.Steps {
			step := &shrunk.Saga.Steps[i]
			step.Error = excerpt.Of(step.Error, shortErrorBytes)
			if !step.Stuck {
				step.Error = ""
			}
		}
	case entry.Finished != nil:
		shrunk.Finished = new(*entry.Finished)
		shrunk.Finished.Result = ShrunkResult(entry.Finished.Result)
	}
	return &shrunk
}

// ShrunkResult gives a result without its timeline, its arguments and the order of its steps, and with short errors.
func ShrunkResult(r protocol.Result) protocol.Result {
	r = Brief(r)
	for i := range r.Steps {
		r.Steps[i].After = nil
		r.Steps[i].Error = excerpt.Of(r.Steps[i].Error, shortErrorBytes)
	}
	return r
}

// Brief gives a copy of a result without what only a lookup has: its timeline and its arguments.
func Brief(r protocol.Result) protocol.Result {
	r.Timeline, r.Steps, r.Branches = nil, slices.Clone(r.Steps), slices.Clone(r.Branches)
	for i := range r.Steps {
		step := &r.Steps[i]
		step.Args, step.Branches, step.Undo = nil, opsOf(step.Branches), nil
	}
	for i := range r.Branches {
		r.Branches[i].Args, r.Branches[i].More = nil, opsOf(r.Branches[i].More)
	}
	return r
}

// opsOf names each operation once.
func opsOf(calls []protocol.Branch) (ops []protocol.Branch) {
	for _, call := range calls {
		if !slices.ContainsFunc(ops, func(op protocol.Branch) bool { return op.Agent == call.Agent && op.Op == call.Op }) {
			ops = append(ops, protocol.Branch{Agent: call.Agent, Op: call.Op})
		}
	}
	return ops
}
