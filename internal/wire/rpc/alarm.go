package rpc

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// alarmLead is how long before its deadline a call asks for the alarm, at most.
	alarmLead = 500 * time.Millisecond
	// alarmReuse is how long one question serves all the calls to a shard.
	alarmReuse = time.Second
)

// inquiry is a question for a shard's alarm, with the answer once it has come.
type inquiry struct {
	asked time.Time
	alarm atomic.Value
}

// askForAlarmBefore asks for the shard's alarm shortly before the deadline. An alarm halts work that is under
// way, whose callers hear nothing. To ask after the deadline would overrun it, and to ask at every repeat
// would burden the owner.
func (c *Caller) askForAlarmBefore(deadline time.Time, shard int) *time.Timer {
	left := time.Until(deadline)
	return time.AfterFunc(left-min(left/4, alarmLead), func() {
		own := &inquiry{asked: time.Now()}
		c.mu.Lock()
		latest := c.inquiries[shard]
		if latest != nil && time.Since(latest.asked) < alarmReuse {
			c.mu.Unlock()
			return
		}
		c.inquiries[shard] = own
		c.mu.Unlock()
		ctx, cancel := context.WithTimeout(context.Background(), alarmLead)
		defer cancel()
		if response, err := c.Call(ctx, shard, &protocol.Request{Verb: protocol.VerbInfo}); err == nil && response.Info != nil {
			own.alarm.Store(response.Info.Alarm)
		}
	})
}

// unknown is the error of a call that a coordinator may have got, and has not answered.
func (c *Caller) unknown(id string, shard int, cause error) error {
	c.mu.Lock()
	latest := c.inquiries[shard]
	c.mu.Unlock()
	message := "the outcome is unknown, and the work may go on: look the id up, or submit it again"
	if latest != nil && time.Since(latest.asked) < alarmReuse+alarmLead {
		if alarm, _ := latest.alarm.Load().(string); alarm != "" {
			message = "the outcome is unknown, and the work may go on once the journal's alarm has ended: " + alarm
		}
	}
	return &protocol.Error{Code: protocol.CodeUnknown, ID: id, Message: message + "; stopped waiting", Cause: cause}
}
