package format

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MaxPlanBytes bounds a saga's start as it is encoded. With its results and the states of its steps, it then
// fits a frame.
const MaxPlanBytes = 640 << 10

// shortText is what is left of an error where room is short.
const shortText = 200

// Shrunk gives the entry without what only explains it, for one that does not fit a frame.
func (entry *Entry) Shrunk() *Entry {
	shrunk := *entry
	switch {
	case entry.Tx != nil:
		shrunk.Tx = new(*entry.Tx)
		shrunk.Tx.Timeline = nil
	case entry.Saga != nil:
		shrunk.Saga = new(*entry.Saga)
		shrunk.Saga.Events, shrunk.Saga.Steps = nil, slices.Clone(entry.Saga.Steps)
		for i := range shrunk.Saga.Steps {
			step := &shrunk.Saga.Steps[i]
			if step.Error = excerpt.Of(step.Error, shortText); !step.Stuck {
				step.Error = ""
			}
		}
	case entry.Finished != nil:
		shrunk.Finished = new(*entry.Finished)
		shrunk.Finished.Result = ShrunkResult(entry.Finished.Result)
	}
	return &shrunk
}

// ShrunkResult gives a result without its timeline and the order of its steps, and with short errors.
func ShrunkResult(r protocol.Result) protocol.Result {
	r.Timeline, r.Steps = nil, slices.Clone(r.Steps)
	for i := range r.Steps {
		r.Steps[i].After, r.Steps[i].Error = nil, excerpt.Of(r.Steps[i].Error, shortText)
	}
	return r
}
