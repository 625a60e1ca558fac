package jetstream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// StreamStatus is the health of one stream.
type StreamStatus struct {
	Name     string
	Replicas int
	Messages uint64
	// Leaderless says that the stream accepts no writes. Offline names the servers whose copies are unreachable.
	Leaderless bool
	Offline    []string
	// Cluster names the cluster that has the stream, or is empty.
	Cluster string
	// Unfit lists the settings that the stream needs, and lacks.
	Unfit []string
	// Usage has a nonzero limit if the stream has a limit that can hold work up.
	Usage Usage
}

// ListTime is how long a cluster waits for a stream's servers before it lists the streams without it.
const ListTime = 4 * time.Second

// Streams describes the namespace's streams. It calls JetStream's API directly, because nats.go omits the streams
// whose servers do not answer.
func (l *Link) Streams(ctx context.Context) ([]StreamStatus, error) {
	var streams []StreamStatus
	for offset := 0; ; {
		page, err := l.listStreams(ctx, offset)
		if err != nil {
			return streams, explain(err)
		}
		for _, info := range page.Streams {
			if !slices.Contains(page.Missing, info.Config.Name) {
				streams = append(streams, l.statusOf(info))
			}
		}
		for _, name := range page.Missing {
			status := StreamStatus{Name: name}
			if i := slices.IndexFunc(page.Streams, func(info *natsjs.StreamInfo) bool { return info.Config.Name == name }); i >= 0 {
				status = l.statusOf(page.Streams[i])
			}
			status.Leaderless = true
			streams = append(streams, status)
		}
		if offset += page.Limit; offset >= page.Total || page.Limit == 0 {
			return slices.DeleteFunc(streams, func(s StreamStatus) bool { return !strings.HasPrefix(s.Name, l.streamPrefix()) }), nil
		}
	}
}

type streamPage struct {
	Total   int                  `json:"total"`
	Limit   int                  `json:"limit"`
	Streams []*natsjs.StreamInfo `json:"streams"`
	Missing []string             `json:"missing"`
}

func (l *Link) listStreams(ctx context.Context, offset int) (streamPage, error) {
	wait := ListTime + requestTimeout
	if deadline, bounded := ctx.Deadline(); bounded {
		wait = time.Until(deadline)
	}
	request := fmt.Appendf(nil, `{"subject": "%s.>", "offset": %d}`, l.namespace, offset)
	return askAPI[streamPage](ctx, l, l.apiPrefix()+"STREAM.LIST", request, wait)
}

func (l *Link) statusOf(info *natsjs.StreamInfo) StreamStatus {
	status := StreamStatus{
		Name: info.Config.Name, Replicas: info.Config.Replicas, Messages: info.State.Msgs,
		Unfit: l.unfit(info.Config), Usage: l.usageOf(info),
	}
	if cluster := info.Cluster; cluster != nil {
		status.Cluster, status.Leaderless = cluster.Name, cluster.Leader == "" && status.Replicas > 1
		for _, peer := range cluster.Replicas {
			if peer.Offline {
				status.Offline = append(status.Offline, peer.Name)
			}
		}
	}
	return status
}

// IsProvisioned reports whether a coordinator has made the agent's stream and shared consumer. If so, it also
// checks that this connection can pull from that consumer.
func (l *Link) IsProvisioned(ctx context.Context, agent string) (bool, error) {
	_, prefix, err := l.agentConsumer(ctx, agent, subjects.AgentConsumer(""))
	if err == nil {
		err = l.tryPull(ctx, prefix, agent, subjects.AgentConsumer(""))
	}
	missingInDomain := errors.Is(err, natsjs.ErrStreamNotFound) && l.domain != ""
	if missingInDomain && l.streamStoring(ctx, l.namespace.FromAgent(agent, 0)) == l.namespace.AgentStream(agent) {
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
