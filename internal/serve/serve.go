// Package serve runs a coordinator as a process: with its NATS, its folder and its HTTP listener.
package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/process"
)

// Config has the settings of the process.
type Config struct {
	// Config must have a Logger, and a DataDir for an embedded NATS.
	coordinator.Config
	// URLs names an existing NATS. If it is empty, one is embedded, and listens at Listen.
	URLs   string
	Listen string
	// HTTP is HOST:PORT for the probes, or empty for none.
	HTTP string
}

// Run serves until the context ends, and then drains.
func Run(ctx context.Context, config Config) error {
	if config.DataDir != "" {
		lock, err := lockFolder(config.DataDir)
		if err != nil {
			return err
		}
		defer func() { _ = lock.Close() }()
	}
	var options []nats.Option
	if config.URLs == "" {
		server, err := embed(config)
		if err != nil {
			return err
		}
		defer server.Stop()
		config.MaxStoreBytes = cmp.Or(config.MaxStoreBytes, server.JetStreamConfig().MaxStore)
		config.URLs, config.SyncAlways, options = server.ClientURL(), true, []nats.Option{nats.InProcessServer(server.Server)}
	}
	conn, err := process.Connect(config.URLs, "coord serve", config.Logger, options...)
	if err != nil {
		return err
	}
	defer conn.Close()
	service, err := coordinator.NewService(conn, config.Config)
	if err != nil {
		return err
	}
	return runService(ctx, config, service)
}

func embed(config Config) (*natsserver.Server, error) {
	server, err := natsserver.Start(natsserver.Config{Dir: filepath.Join(config.DataDir, "nats"), Listen: config.Listen, Logger: config.Logger})
	if err != nil {
		return nil, fmt.Errorf("%w (--listen sets the address, and --nats uses a server that runs already)", err)
	}
	config.Logger.Info("serving NATS", "url", "nats://"+server.Addr().String(), "data", config.DataDir)
	if address, ok := server.Addr().(*net.TCPAddr); ok && !address.IP.IsLoopback() {
		config.Logger.Warn("the embedded NATS has no authentication: whoever reaches its address can run and decide transactions")
	}
	return server, nil
}

var errDraining = errors.New("the coordinator is draining")

func runService(ctx context.Context, config Config, service *coordinator.Service) error {
	if config.HTTP != "" {
		listener, err := process.ListenHTTP(ctx, config.HTTP, process.Health(func() error {
			if ctx.Err() != nil {
				return errDraining
			}
			return service.Ready()
		}), config.Logger)
		if err != nil {
			return err
		}
		defer listener.Close()
	}
	ended := make(chan struct{})
	var announcer sync.WaitGroup
	announcer.Go(func() { announce(ctx, config, service, ended) })
	err := service.Run(process.WithCrashPoint(ctx))
	close(ended)
	announcer.Wait()
	if err == nil {
		config.Logger.Info("stopped")
	}
	return err
}

// announce logs when the service is first ready, and when it starts to drain.
func announce(ctx context.Context, config Config, service *coordinator.Service, ended <-chan struct{}) {
	ticker := time.NewTicker(10 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if service.Ready() == nil {
				config.Logger.Info("ready", "namespace", config.Namespace.OrDefault())
				ticker.Stop()
			}
		case <-ctx.Done():
			config.Logger.Info("draining", "cause", context.Cause(ctx))
			return
		case <-ended:
			return
		}
	}
}
