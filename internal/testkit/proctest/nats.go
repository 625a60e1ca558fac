package proctest

import (
	"context"
	"path/filepath"
	"slices"
	"strconv"
)

// NATS has the paths of a built server, and of the folder with the shipped configuration.
type NATS struct{ Server, ConfigDir string }

// BuildNATS is [Build] for the release of nats-server that go.mod names.
func BuildNATS(ctx context.Context) (NATS, error) {
	root, err := moduleRoot()
	if err != nil {
		return NATS{}, err
	}
	server, err := Build(ctx, "github.com/nats-io/nats-server/v2")
	return NATS{Server: server, ConfigDir: filepath.Join(root, "deploy", "nats")}, err
}

// NATSServer is a nats-server process. Its HTTP is the monitoring port.
type NATSServer struct {
	*Process
	// Address is the HOST:PORT for clients.
	Address  string
	StoreDir string
}

// LoneNATS gives a server without a cluster, at the deployment's URL.
func (d *Deployment) LoneNATS(ctx context.Context, nats NATS) (*NATSServer, error) {
	config, err := d.WriteFile("nats-*.conf", `server_name: $SERVER_NAME
listen: $CLIENT_LISTEN
http: $MONITOR_LISTEN
jetstream { store_dir: $STORE_DIR, sync_interval: always }
`)
	if err != nil {
		return nil, err
	}
	return d.natsServer(ctx, nats.Server, config, "nats", d.nats)
}

func (d *Deployment) natsServer(ctx context.Context, program, config, name, address string, env ...string) (*NATSServer, error) {
	monitor, err := FreeAddress(ctx)
	if err != nil {
		return nil, err
	}
	s := &NATSServer{Process: d.add(name, []string{program, "--config", config}), Address: address, StoreDir: filepath.Join(d.dir, name)}
	s.HTTP = monitor
	s.env = slices.Concat(s.env, env, []string{
		"SERVER_NAME=" + name, "CLIENT_LISTEN=" + address, "MONITOR_LISTEN=" + monitor, "STORE_DIR=" + strconv.Quote(s.StoreDir),
	})
	return s, nil
}

// WaitReady waits until the server says that it and all its streams are healthy.
func (s *NATSServer) WaitReady(ctx context.Context) error {
	return Until(ctx, func() error { return s.Probe(ctx, "/healthz") })
}
