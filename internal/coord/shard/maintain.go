package shard

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
)

// maintain writes the index, and shows in the traces what is being waited for.
func (o *owner) maintain() {
	for backoff.Wait(o.term, min(time.Second, o.Engine.Retention/8)) {
		if err := o.archive.Flush(); err != nil {
			o.end(err)
		}
		o.step(func(now time.Time) { o.spans.ShowWaits(now, o.Engine.LinkTimeout) })
	}
}

// observe gives the values of the gauges. The first shard speaks for what all share.
func (o *owner) observe() (state telemetry.State) {
	o.step(func(now time.Time) {
		if state.Shard = o.engine.Status(now); o.number != 0 {
			return
		}
		state.StoreUsed, state.StoreLimit = o.store.Used, o.store.Limit
		for name, a := range o.agents {
			if !o.engine.IsRetired(name) {
				state.Agents = append(state.Agents, telemetry.AgentState{Name: name, Replicas: len(a.replicas), Backlog: a.backlog})
			}
		}
	})
	return state
}
