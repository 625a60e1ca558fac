package shard

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
)

// maintain periodically flushes the index, and shows in the traces what unfinished work is waiting for.
func (o *owner) maintain() {
	for backoff.Wait(o.term, min(time.Second, o.Engine.Retention/8)) {
		if err := o.archive.Flush(); err != nil {
			o.end(err)
		}
		o.step(func(now time.Time) { o.spans.ShowWaits(now, o.Engine.LinkTimeout) })
	}
}

// observe returns the values of the gauge metrics. Only the first shard reports the store and the agents, which all
// shards share.
func (o *owner) observe() (state telemetry.State) {
	o.step(func(now time.Time) {
		state.Shard = o.engine.Status(now)
		if o.number != 0 {
			return
		}
		state.StoreUsed, state.StoreLimit = o.usage.Used, o.usage.Limit
		for name, a := range o.agents {
			if !o.engine.IsRetired(name) {
				state.Agents = append(state.Agents, telemetry.AgentState{Name: name, Replicas: len(a.replicas), Backlog: a.backlog})
			}
		}
	})
	return state
}
