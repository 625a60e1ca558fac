package format

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MaxPlanBytes bounds the encoded size of a SagaStart, so that it fits in a frame together with the saga's results
// and the states of its steps.
const MaxPlanBytes = 640 << 10

// shortErrorBytes is the length to which an error is cut in a shrunk entry.
const shortErrorBytes = 200

// Shrunk returns a copy of the entry without its diagnostic details, such as timelines and shown arguments. It is
// for an entry that does not fit in a frame.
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

// ShrunkResult returns a result without its timeline, its arguments and the order of its steps, and with short errors.
func ShrunkResult(r protocol.Result) protocol.Result {
	r = Brief(r)
	for i := range r.Steps {
		r.Steps[i].After = nil
		r.Steps[i].Error = excerpt.Of(r.Steps[i].Error, shortErrorBytes)
	}
	return r
}

// Brief returns a copy of a result without the parts that only a lookup returns: the timeline and the arguments.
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

// opsOf returns the distinct operations of the calls, without their arguments.
func opsOf(calls []protocol.Branch) (ops []protocol.Branch) {
	for _, call := range calls {
		if !slices.ContainsFunc(ops, func(op protocol.Branch) bool { return op.Agent == call.Agent && op.Op == call.Op }) {
			ops = append(ops, protocol.Branch{Agent: call.Agent, Op: call.Op})
		}
	}
	return ops
}
