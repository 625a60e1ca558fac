package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/wire/natsmonitor"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

func (e *exam) checkStreams(ctx context.Context, servers []natsmonitor.Server) []jetstream.StreamStatus {
	listing, cancel := context.WithTimeout(ctx, e.Timeout+jetstream.ListTime)
	defer cancel()
	streams, err := e.link.Streams(listing)
	switch {
	case jetstream.IsAbsent(err):
		e.FailWith(process.ExitUnknown, "streams", "no JetStream answers this login",
			"enable JetStream on the server and for the account; "+jetstream.DomainAdvice())
	case err != nil:
		e.FailWith(process.ExitUnknown, "streams", fmt.Sprintf("JetStream does not list the streams, "+
			"so %s and the others may take no writes: %s", e.Namespace.JournalStream(0), err),
			"bring back a majority of the cluster's servers")
	case len(streams) == 0:
		e.Fail("streams", fmt.Sprintf("namespace %q has no streams", e.Namespace),
			"start `coord serve`, which makes them, or check --namespace; "+jetstream.DomainAdvice())
	default:
		e.checkSettings(streams)
		e.checkReplicas(streams, servers)
		e.checkStore(ctx, streams, servers)
		e.checkSetAside(streams)
	}
	return streams
}

func (e *exam) checkSettings(streams []jetstream.StreamStatus) {
	for _, stream := range streams {
		if len(stream.Unfit) > 0 {
			e.Fail("streams", stream.Name+" could lose work, or never finish it, so coordinators refuse it",
				"it needs "+strings.Join(stream.Unfit, ", "))
		}
	}
}

func (e *exam) checkReplicas(streams []jetstream.StreamStatus, servers []natsmonitor.Server) {
	// Three copies outlast the loss of one server. Two do not, as a write needs a majority.
	const enough = 3
	size := 0
	for _, server := range servers {
		size = max(size, server.ClusterSize)
	}
	where := "a cluster of " + Count(size, "server")
	switch {
	case size > 0:
	case slices.ContainsFunc(streams, func(s jetstream.StreamStatus) bool { return s.Cluster != "" }):
		size, where = enough, "a cluster, whose size --nats-monitor would tell"
	default:
		size, where = 1, "a single server"
	}
	var few, leaderless, degraded []string
	for _, stream := range streams {
		switch {
		case stream.Leaderless && len(stream.Offline) > 0:
			leaderless = append(leaderless, stream.Name+" on "+strings.Join(stream.Offline, " and "))
		case stream.Leaderless:
			leaderless = append(leaderless, stream.Name)
		case len(stream.Offline) > 0:
			degraded = append(degraded, stream.Name+" on "+strings.Join(stream.Offline, " and "))
		case stream.Replicas < enough && size >= enough:
			few = append(few, fmt.Sprintf("%s has %d", stream.Name, stream.Replicas))
		}
	}
	if len(leaderless) > 0 {
		e.Fail("replicas", "without a leader, these take no writes: "+Some(leaderless),
			"bring back a majority of the servers that hold each")
	}
	if len(degraded) > 0 {
		e.Warn("replicas", "copies are offline: "+Some(degraded), "bring those servers back before another one stops")
	}
	if len(few) > 0 {
		e.Warn("replicas", fmt.Sprintf("too few copies to outlast the loss of a server in %s: %s", where, Some(few)),
			"restart `coord serve` with --replicas 3, which adds the copies")
	}
	if len(leaderless)+len(degraded)+len(few) == 0 {
		e.Okf("replicas", "%s, with enough copies for %s", Count(len(streams), "stream"), where)
	}
}

func (e *exam) checkStore(ctx context.Context, streams []jetstream.StreamStatus, servers []natsmonitor.Server) {
	var storage jetstream.Storage
	for _, stream := range streams {
		storage.Replicas = max(storage.Replicas, stream.Replicas)
	}
	for _, server := range servers {
		if storage.MaxBytes == 0 || server.MaxStorage < storage.MaxBytes {
			storage.MaxBytes = server.MaxStorage
		}
	}
	ctx, cancel := e.withTimeout(ctx)
	defer cancel()
	usage, err := e.link.StoreUsage(ctx, storage)
	if err != nil {
		e.Warn("store", "its use cannot be read: "+err.Error(), "let the login publish on $JS.API.INFO, and its account import that")
	}
	before := len(e.Findings)
	e.checkUsage(usage, "new work is told busy")
	for _, server := range servers {
		e.checkUsage(jetstream.ServerUsage(server.Name, server.UsedStorage, server.MaxStorage),
			"a coordinator with --nats-monitor tells new work busy")
	}
	for _, stream := range streams {
		effect := "new work is told busy"
		if strings.HasPrefix(stream.Name, e.Namespace.AgentStream("")) {
			effect += " while its agent is online"
		}
		e.checkUsage(stream.Usage, effect)
	}
	switch {
	case err != nil, len(e.Findings) > before:
	case usage.Limit == 0:
		e.Okf("store", "JetStream holds %s; the account has no limit, and --nats-monitor would tell the servers'", bytes(usage.Used))
	default:
		e.Okf("store", "JetStream holds %s of %s", bytes(usage.Used), bytes(usage.Limit))
	}
	if len(servers) == 0 && e.conn.ConnectedServerName() != process.EmbeddedName {
		e.Warn("server_store", "what other accounts store on the servers cannot be read, and a full server takes no writes",
			"give --nats-monitor, here and to `coord serve`")
	}
	if obstacle, _ := e.link.CheckAccount(ctx, storage); obstacle != "" {
		e.Warn("account", "it has no room for the stream of one more agent", obstacle)
	}
}

// checkUsage notes nothing while there is plenty of room.
func (e *exam) checkUsage(usage jetstream.Usage, effect string) {
	const tight = 0.6
	switch used := fmt.Sprintf("%s holds %s of %s", usage.Holder, bytes(usage.Used), bytes(usage.Limit)); {
	case usage.IsFull():
		e.Fail("store", used+", so "+effect, usage.Mend)
	case usage.Share() >= tight:
		e.Warn("store", used+", and at four fifths "+effect, usage.Mend)
	}
}

func (e *exam) checkSetAside(streams []jetstream.StreamStatus) {
	for _, stream := range streams {
		if stream.Name == e.Namespace.UnreadableStream() && stream.Messages > 0 {
			e.Warn("set_aside", fmt.Sprintf("records that could not be read: %d", stream.Messages),
				fmt.Sprintf("see their senders and errors with `nats stream view '%[1]s'`, "+
					"mend the sender, then `nats stream purge '%[1]s'`", stream.Name))
			return
		}
	}
	e.Okf("set_aside", "no record was unreadable")
}

func bytes(count uint64) string {
	value, unit := float64(count)/1024, 0
	units := []string{"KiB", "MiB", "GiB", "TiB"}
	for ; value >= 1024 && unit < len(units)-1; unit++ {
		value /= 1024
	}
	return fmt.Sprintf("%.1f %s", value, units[unit])
}
