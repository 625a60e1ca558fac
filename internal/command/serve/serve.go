// Package serve runs a coordinator as a process: with its NATS, its folder and its HTTP listener.
package serve

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

// Config has the settings of the process.
type Config struct {
	// Config must have a Logger, and a DataDir for an embedded NATS.
	coordinator.Config
	// URLs names an existing NATS. If it is empty, one is embedded, and listens at Listen.
	URLs   string
	Listen string
	// Access is the coordinator's login to NATS, and Security says who may use the embedded one.
	Access   process.Access
	Security natsserver.Security
	// HTTP says where the API, the console and the probes are served, if at all.
	HTTP process.HTTPConfig
	// TraceURL is the console's link to a trace, with {trace_id} in it.
	TraceURL string

	metrics http.Handler
}

// Run serves until the context ends, and then drains.
func Run(ctx context.Context, config Config) error {
	process.CollectLessOften()
	if err := checkHTTP(config); err != nil {
		return err
	}
	if config.DataDir != "" {
		lock, err := lockFolder(config.DataDir)
		if err != nil {
			return err
		}
		defer func() { _ = lock.Close() }()
	}
	var options []nats.Option
	if config.URLs == "" {
		process.MakeRoomForSyncs()
		server, login, err := embed(config)
		if err != nil {
			return err
		}
		defer server.Stop()
		config.MaxStoreBytes = cmp.Or(config.MaxStoreBytes, server.JetStreamConfig().MaxStore)
		config.ServerStore = server.Store
		config.URLs, config.Access, config.SyncAlways = "nats://"+server.Addr().String(), login, true
		// Nothing will change the mind of a server that has just refused its own coordinator.
		options = []nats.Option{nats.InProcessServer(server.Server), nats.RetryOnFailedConnect(false)}
	}
	conn, err := process.Dialer{URLs: config.URLs, Name: "coord serve", Access: config.Access, Logger: config.Logger}.Connect(options...)
	if err != nil && config.Security.File != "" {
		return fmt.Errorf("the embedded NATS refuses its own coordinator, which needs the login of a user in --nats-config: %w", err)
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	if config.HTTP.Address != "" {
		if config.MeterProvider, config.metrics, err = process.Prometheus(); err != nil {
			return err
		}
	}
	service, err := coordinator.NewService(conn, config.Config)
	if err != nil {
		return err
	}
	return runService(ctx, config, conn, service)
}

func runService(ctx context.Context, config Config, conn *nats.Conn, service *coordinator.Service) error {
	if config.HTTP.Address != "" {
		stop, err := serveHTTP(ctx, config, conn, service)
		if err != nil {
			return err
		}
		defer stop()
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
