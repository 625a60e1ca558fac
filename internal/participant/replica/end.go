package replica

import (
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var errStopping = errors.New("stopping")

// drain ends this replica's own branches: open ones roll back, running ones finish, and
// prepared ones wait for their decision or are forced, as on_end says.
func (r *Replica) drain() {
	r.report("drain", errStopping)
	ctx, cancel := context.WithTimeout(r.life, r.config.DrainTimeout)
	defer cancel()
	// A decision that is on its way gets the time to arrive.
	forceFrom := time.Now().Add(min(r.config.LinkTimeout, r.config.DrainTimeout/2))
	ticker := time.NewTicker(5 * time.Millisecond)
	defer ticker.Stop()
	for busy := true; ctx.Err() == nil; <-ticker.C {
		r.step(func(now time.Time) {
			r.machine.Drain()
			if now.After(forceFrom) {
				r.force(now, r.machine.InDoubt())
			}
			busy = r.machine.Busy()
			if !busy {
				r.machine.Tick(now)
			}
		})
		if !busy {
			break
		}
	}
	r.step(func(time.Time) {
		if left := len(r.machine.InDoubt()); left > 0 {
			r.config.Logger.Warn("stopping with branches in doubt, which keep their locks until a replica learns their decisions",
				"branches", left)
		}
	})
	flush, cancelFlush := context.WithTimeout(r.life, time.Second)
	defer cancelFlush()
	r.writer.Flush(flush)
	r.announce(true)
	r.end()
	if conn := r.link.Conn(); conn.IsConnected() {
		_ = conn.FlushTimeout(time.Second)
	}
}

func (r *Replica) forcedOutcome() protocol.Outcome {
	switch r.config.OnEnd {
	case protocol.OnEndCommit:
		return protocol.Committed
	case protocol.OnEndRollback:
		return protocol.RolledBack
	}
	return ""
}

// force applies on_end to the branches. The caller holds the lock.
func (r *Replica) force(now time.Time, keys []protocol.BranchKey) {
	outcome := r.forcedOutcome()
	if outcome == "" {
		return
	}
	for _, key := range keys {
		r.machine.Force(key, protocol.Forced{Outcome: outcome, By: "on_end of agent " + r.config.Agent, At: now, Ending: protocol.Implicit})
	}
}

func (r *Replica) ownOf(ctx context.Context, doubts []work.Doubt) ([]protocol.BranchKey, error) {
	var own []protocol.BranchKey
	for _, doubt := range doubts {
		isOwn, err := r.worker.IsOwn(ctx, doubt.Key)
		if err != nil {
			return nil, err
		}
		if isOwn {
			own = append(own, doubt.Key)
		}
	}
	return own, nil
}
