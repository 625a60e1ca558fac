package shard

import (
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// maintain writes the index, and trims the journal and the agents' streams.
func (o *owner) maintain() {
	flush := time.NewTicker(min(time.Second, o.Engine.Retention/8))
	defer flush.Stop()
	trim := time.NewTicker(min(5*time.Second, o.Engine.Retention/4))
	defer trim.Stop()
	for {
		select {
		case <-flush.C:
			if err := o.archive.Flush(); err != nil {
				o.end(err)
			}
		case <-trim.C:
			if err := o.trim(); err != nil && o.term.Err() == nil {
				o.Logger.Warn("trimming failed, and will be tried again", "error", err)
			}
		case <-o.term.Done():
			return
		}
	}
}

func (o *owner) trim() error {
	o.lock.Lock()
	checkpoint := o.checkpoint
	o.lock.Unlock()
	// The margin covers a difference between this clock and the server's.
	retention := o.Engine.Retention
	err := o.journal.Trim(o.term, checkpoint, time.Now().Add(-retention-retention/8))
	if jetstream.IsGone(err) {
		o.end(errDiverged)
	}
	if o.number == 0 {
		for _, a := range o.Registry.Agents() {
			backlog, trimErr := o.Link.TrimAgent(o.term, a.Name)
			o.step(func(time.Time) {
				if link := o.agents[a.Name]; link != nil && trimErr == nil {
					link.backlog = backlog
				}
			})
			err = errors.Join(err, trimErr)
		}
	}
	return err
}

// observe gives the values of the gauges. The first shard speaks for what all share.
func (o *owner) observe() (state telemetry.State) {
	o.step(func(now time.Time) {
		if state.Shard = o.engine.Status(now); o.number != 0 {
			return
		}
		state.StoreUsed, state.StoreLimit = o.store.Used, o.store.Limit
		for name, a := range o.agents {
			state.Agents = append(state.Agents, telemetry.AgentState{Name: name, Replicas: len(a.replicas), Backlog: a.backlog})
		}
	})
	return state
}
