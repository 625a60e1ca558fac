package saga

import (
	"github.com/syncpoint-go/syncpoint/protocol"
)

// copies accounts for the requests that a stateless agent was sent about one step. It has no marker
// that could say what became of them, so each copy has a bit, which an answer gives back.
type copies struct {
	bits uint32
	sent uint8
}

// uncounted stands for copies that have no bit, such as those of an earlier owner. Nothing clears it.
const uncounted = 1 << 31

// add gives the bit of a new copy.
func (c *copies) add() uint32 {
	bit := uint32(1) << c.sent
	if c.bits&bit != 0 {
		c.bits |= uncounted
	}
	c.bits, c.sent = c.bits|bit, (c.sent+1)%31
	return bit
}

// answered clears the copies that a record shows to be over: those of a step if they did nothing, and
// those of a compensation however they ended. Tries counts the copies of the step.
func (c *copies) answered(r *protocol.Record, tries int) {
	switch {
	case c.bits == 0:
	case r.Redelivered:
		c.bits |= uncounted
	case r.Answers == protocol.KindStep && !r.NoEffect && r.Outcome != protocol.RolledBack:
	case r.Copies == 0 && tries == 1 && r.Answers == protocol.KindStep:
		// An agent that gives no bits back can only mean the one copy.
		c.bits = 0
	default:
		c.bits &^= r.Copies &^ uncounted
	}
}
