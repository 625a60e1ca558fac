// Package local is the set-up that the examples share: NATS and a coordinator in this process,
// with their files in a temporary folder. In production, `coord serve` runs both, and a program
// needs only nats.Connect and coordinator.NewClient.
package local

import (
	"context"
	"errors"
	"log"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
)

// Deployment is what an example runs in.
type Deployment struct {
	Conn   *nats.Conn
	Client *coordinator.Client

	dir      string
	files    []*sqlite.Resource
	services sync.WaitGroup
	stop     context.CancelCauseFunc
}

// Main runs an example, and removes all that it leaves. After an error it exits with status 1.
func Main(example func(context.Context, *Deployment) error) {
	slog.SetLogLoggerLevel(slog.LevelWarn)
	if err := run(example); err != nil {
		log.Fatal(err)
	}
}

func run(example func(context.Context, *Deployment) error) (err error) {
	d := &Deployment{}
	if d.dir, err = os.MkdirTemp("", "syncpoint-example-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(d.dir)) }()

	// Without SyncAlways, a power cut can lose a decision that agents have already acted on.
	broker, err := server.NewServer(&server.Options{DontListen: true, NoSigs: true, JetStream: true, StoreDir: d.dir, SyncAlways: true})
	if err != nil {
		return err
	}
	broker.Start()
	defer broker.WaitForShutdown()
	defer broker.Shutdown()
	if !broker.ReadyForConnections(time.Minute) {
		return errors.New("NATS did not start")
	}
	if d.Conn, err = nats.Connect("", nats.InProcessServer(broker), nats.MaxReconnects(-1)); err != nil {
		return err
	}
	defer d.Conn.Close()
	if d.Client, err = coordinator.NewClient(d.Conn, coordinator.ClientConfig{}); err != nil {
		return err
	}
	defer d.Client.Close()
	return d.serve(example)
}

func (d *Deployment) serve(example func(context.Context, *Deployment) error) error {
	service, err := coordinator.NewService(d.Conn, coordinator.Config{SyncAlways: true, DataDir: filepath.Join(d.dir, "index")})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(context.Background())
	d.stop = stop
	if err = d.Start(ctx, service); err == nil {
		err = example(ctx, d)
	}
	err = errors.Join(err, context.Cause(ctx))
	stop(nil)
	d.services.Wait()
	for _, file := range d.files {
		err = errors.Join(err, file.DB().Close())
	}
	return err
}

// Go runs a loop until the example ends. If the loop fails, so does the example.
func (d *Deployment) Go(ctx context.Context, loop func(context.Context) error) {
	d.services.Go(func() {
		if err := loop(ctx); err != nil {
			d.stop(err)
		}
	})
}

// Service is a coordinator or an agent.
type Service interface {
	Run(ctx context.Context) error
	Ready() error
}

// Start runs services, and waits until they are ready: work for an agent that has never
// registered is refused.
func (d *Deployment) Start(ctx context.Context, services ...Service) error {
	for _, service := range services {
		d.Go(ctx, service.Run)
		for ticks := time.Tick(5 * time.Millisecond); service.Ready() != nil; {
			select {
			case <-ticks:
			case <-ctx.Done():
				return service.Ready()
			}
		}
	}
	return nil
}

// SQLite makes a database file, and runs the statements of schema in it.
func (d *Deployment) SQLite(ctx context.Context, name, schema string) (*sqlite.Resource, error) {
	file, err := sqlite.Open(filepath.Join(d.dir, name+".db"))
	if err != nil {
		return nil, err
	}
	d.files = append(d.files, file)
	_, err = file.DB().ExecContext(ctx, schema)
	return file, err
}
