package rpc

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// alarmLead is the longest time before its deadline at which a call asks for the shard's alarm.
	alarmLead = 500 * time.Millisecond
	// alarmReuse is how long all the calls to a shard share one query.
	alarmReuse = time.Second
)

// alarmQuery is a request for a shard's alarm. The field alarm holds the answer, a string, once it has come.
type alarmQuery struct {
	asked time.Time
	alarm atomic.Value
}

// askForAlarmBefore starts a timer that asks for the shard's alarm shortly before the deadline. An alarm halts the work
// that is under way without an answer to its callers, so the call's error should name the alarm. Asking after the
// deadline would overrun the deadline, and asking at every repeat would burden the owner.
func (c *Caller) askForAlarmBefore(deadline time.Time, shard int) *time.Timer {
	left := time.Until(deadline)
	return time.AfterFunc(left-min(left/4, alarmLead), func() {
		own := &alarmQuery{asked: time.Now()}
		c.mu.Lock()
		latest := c.alarmQueries[shard]
		if latest != nil && time.Since(latest.asked) < alarmReuse {
			c.mu.Unlock()
			return
		}
		c.alarmQueries[shard] = own
		c.mu.Unlock()
		ctx, cancel := context.WithTimeout(context.Background(), alarmLead)
		defer cancel()
		if response, err := c.Call(ctx, shard, &protocol.Request{Verb: protocol.VerbInfo}); err == nil && response.Info != nil {
			own.alarm.Store(response.Info.Alarm)
		}
	})
}

// unknown returns the error for a call that a coordinator may have received but has not answered.
func (c *Caller) unknown(id string, shard int, cause error) error {
	c.mu.Lock()
	latest := c.alarmQueries[shard]
	c.mu.Unlock()
	message := "the outcome is unknown, and the work may go on: look the id up, or submit it again"
	if latest != nil && time.Since(latest.asked) < alarmReuse+alarmLead {
		if alarm, _ := latest.alarm.Load().(string); alarm != "" {
			message = "the outcome is unknown, and the work may go on once the journal's alarm has ended: " + alarm
		}
	}
	return &protocol.Error{Code: protocol.CodeUnknown, ID: id, Message: message + "; stopped waiting", Cause: cause}
}
