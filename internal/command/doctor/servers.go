package doctor

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/wire/natsmonitor"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// checkSync gives the servers whose monitoring ports answered.
func (e *exam) checkSync(ctx context.Context, urls []string) []natsmonitor.Server {
	const setting = "`sync_interval: always` in the jetstream block"
	switch {
	case len(urls) > 0:
	case e.conn.ConnectedServerName() == process.EmbeddedName:
		e.Okf("sync", "the embedded NATS syncs every write")
	default:
		e.Warn("sync", "the sync setting cannot be read over a client connection",
			"name each server's monitoring port with --nats-monitor, or see that each has "+setting)
	}
	var servers []natsmonitor.Server
	read, size := map[string]bool{}, 0
	for _, url := range urls {
		server, err := natsmonitor.Read(ctx, url)
		switch {
		case err != nil:
			e.Warn("sync", "the sync setting cannot be read: "+err.Error(),
				"give the server `http: HOST:8222`, and write --nats-monitor http://HOST:8222")
			continue
		case server.SyncAlways:
			e.Okf("sync", "%s syncs every write", server.Name)
		default:
			e.Fail("sync",
				fmt.Sprintf("%s syncs every %s, so a power cut can lose an acknowledged decision", server.Name, server.SyncInterval),
				"set "+setting+", and restart the server")
		}
		servers, read[server.Name], size = append(servers, server), true, max(size, server.ClusterSize)
	}
	if len(read) < size {
		e.Warn("sync", fmt.Sprintf("only %d of the cluster's %d servers were read", len(read), size),
			"name each server's monitoring port with --nats-monitor")
	}
	return servers
}

func (e *exam) checkServers(others []natsmonitor.Server) {
	connected := natsmonitor.Server{
		Name:       e.conn.ConnectedServerName(),
		Version:    e.conn.ConnectedServerVersion(),
		MaxPayload: e.conn.MaxPayload(),
	}
	old, small := false, false
	for _, server := range append([]natsmonitor.Server{connected}, others...) {
		if server.Name == connected.Name && server != connected {
			continue
		}
		if err := jetstream.CheckVersion(server.Version); err != nil {
			old = true
			e.Fail("version", server.Name+": "+err.Error(), "upgrade nats-server")
		}
		if err := jetstream.CheckMaxPayload(server.MaxPayload); err != nil {
			small = true
			e.Fail("max_payload", server.Name+": "+err.Error(),
				"set `max_payload: 1MB` at the server, and no lower limit on the account or user")
		}
	}
	if !old {
		e.Okf("version", "nats-server %s", connected.Version)
	}
	if !small {
		e.Okf("max_payload", "%s", bytes(uint64(max(0, connected.MaxPayload))))
	}
}
