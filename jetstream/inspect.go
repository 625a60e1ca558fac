package jetstream

import (
	"context"
	"errors"
	"fmt"
	"strings"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// StreamStatus is the health of one stream.
type StreamStatus struct {
	Name     string
	Replicas int
	Messages uint64
	// Leaderless says that the stream takes no writes. Offline names the servers whose copies are away.
	Leaderless bool
	Offline    []string
	// Cluster names the cluster that has the stream, or is empty.
	Cluster string
}

// Streams describes the namespace's streams.
func (l *Link) Streams(ctx context.Context) ([]StreamStatus, error) {
	var streams []StreamStatus
	lister := l.js.ListStreams(ctx, natsjs.WithStreamListSubject(string(l.namespace)+".>"))
	for info := range lister.Info() {
		if !strings.HasPrefix(info.Config.Name, l.streamPrefix()) {
			continue
		}
		status := StreamStatus{Name: info.Config.Name, Replicas: info.Config.Replicas, Messages: info.State.Msgs}
		if cluster := info.Cluster; cluster != nil {
			status.Cluster, status.Leaderless = cluster.Name, cluster.Leader == "" && status.Replicas > 1
			for _, peer := range cluster.Replicas {
				if peer.Offline {
					status.Offline = append(status.Offline, peer.Name)
				}
			}
		}
		streams = append(streams, status)
	}
	return streams, lister.Err()
}

// IsProvisioned reports whether a coordinator has made the agent's stream and shared consumer.
func (l *Link) IsProvisioned(ctx context.Context, agent string) (bool, error) {
	_, _, err := l.agentConsumer(ctx, agent, subjects.AgentConsumer(""))
	if errors.Is(err, natsjs.ErrStreamNotFound) && l.domain != "" && l.takerOf(ctx, l.namespace.FromAgent(agent, 0)) == l.namespace.AgentStream(agent) {
		return false, fmt.Errorf("stream %s is in another JetStream than that of domain %q", l.namespace.AgentStream(agent), l.domain)
	}
	if errors.Is(err, natsjs.ErrStreamNotFound) || errors.Is(err, natsjs.ErrConsumerNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Unacknowledged counts the frames that were sent to an agent's replicas, and are not known to have arrived.
func (l *Link) Unacknowledged(ctx context.Context, agent string) (int, error) {
	consumer, err := l.js.Consumer(ctx, l.namespace.AgentStream(agent), subjects.AgentConsumer(""))
	if err != nil {
		return 0, err
	}
	return consumer.CachedInfo().NumAckPending, nil
}
