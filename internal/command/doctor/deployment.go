package doctor

import (
	"context"
	"time"

	"github.com/syncpoint-go/syncpoint/jetstream"
)

// Deployment says what `coord doctor` examines.
type Deployment struct {
	Target
	// MonitorURLs are the servers' HTTP monitoring ports.
	MonitorURLs []string
	// OlderThan is the age from which a transaction should no longer be in doubt or in resync.
	OlderThan time.Duration
}

// Deployment checks NATS, the streams, the coordinators and their work.
func (r *Report) Deployment(ctx context.Context, d Deployment) error {
	return r.examine(d.Target, func(e *exam) {
		mayAsk, mayInspect := e.checkRole(ctx)
		servers := e.checkSync(ctx, d.MonitorURLs)
		e.checkServers(servers)
		var streams []jetstream.StreamStatus
		if mayInspect {
			streams = e.checkStreams(ctx, servers)
		} else {
			e.Warn("streams", "replicas, store use and records set aside are not checked", "log in as an operator")
		}
		if mayAsk {
			e.checkCoordinators(ctx, streams, d.OlderThan)
		}
	})
}
