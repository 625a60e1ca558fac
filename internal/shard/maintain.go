package shard

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/telemetry"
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

// gauge has the store looked at again once requests may have filled a noticeable part of it.
type gauge struct {
	// allowance is the bytes of requests until the next look.
	allowance atomic.Int64
	due       chan struct{}
}

// fullPercent leaves a fifth of the store for finishing what was admitted.
const fullPercent = 80

func (g *gauge) spend(requestBytes int) {
	// About what the records and entries of a small transaction add to its request.
	const overhead = 4 << 10
	if g.allowance.Add(-int64(requestBytes+overhead)) < 0 {
		select {
		case g.due <- struct{}{}:
		default:
		}
	}
}

// watchStore stops admission while the store is nearly full.
func (o *owner) watchStore() {
	ticker := time.NewTicker(o.Engine.LinkTimeout / 2)
	defer ticker.Stop()
	for wasFull := false; o.term.Err() == nil; {
		usage, err := o.Link.StoreUsage(o.term, o.Storage)
		allowance := int64(1 << 40)
		if err == nil && usage.Limit > 0 {
			reason := ""
			if usage.Used >= usage.Limit/100*fullPercent {
				reason = fmt.Sprintf("JetStream holds %d of %d bytes, and the rest is kept for finishing: give it more room, or shorten the retention time", usage.Used, usage.Limit)
			} else {
				allowance = int64(usage.Limit / 100) //nolint:gosec // It came from an int64.
			}
			if reason != "" && !wasFull {
				o.Logger.Error("no new work is taken: " + reason)
			}
			wasFull = reason != ""
			o.step(func(time.Time) {
				o.store = usage
				o.engine.SetStoreFull(reason)
			})
		}
		o.gauge.allowance.Store(allowance)
		select {
		case <-ticker.C:
		case <-o.gauge.due:
		case <-o.term.Done():
		}
	}
}
