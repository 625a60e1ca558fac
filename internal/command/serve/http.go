package serve

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
)

// checkHTTP comes first, so that a start that is refused has opened no folder or port.
func checkHTTP(config Config) error {
	if config.TraceURL != "" && config.HTTP.Address == "" {
		return errors.New("--trace-url is for the console, so it needs --http")
	}
	return errors.Join(config.HTTP.Check(), httpapi.Config{TraceURL: config.TraceURL}.Check())
}

var errDraining = errors.New("the coordinator is draining")

func serveHTTP(ctx context.Context, config Config, conn *nats.Conn, service *coordinator.Service) (stop func(), err error) {
	api, err := httpapi.New(conn, httpapi.Config{
		Namespace: config.Namespace, JetStreamDomain: config.JetStreamDomain, Metrics: config.metrics, TraceURL: config.TraceURL,
		Ready: func() error {
			if ctx.Err() != nil {
				return errDraining
			}
			return service.Ready()
		},
	})
	if err != nil {
		return nil, err
	}
	listener, err := process.ListenHTTP(ctx, config.HTTP, api, config.Logger)
	if err != nil {
		api.Close()
		return nil, err
	}
	return func() { listener.Close(); api.Close() }, nil
}
