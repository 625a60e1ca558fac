// Command agent runs a participant whose operations are SQL statements in a YAML file.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/tracing/otlp"
)

func main() {
	ctx, stop := process.SignalContext(context.Background())
	err := newCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "agent:", err)
		os.Exit(process.ExitStatus(err))
	}
}

type options struct {
	config, nats, domain string
	access               process.Access
	http                 process.HTTPConfig
	log                  process.LogFlags
}

func newCommand() *cobra.Command {
	var o options
	root := &cobra.Command{
		Use:   "agent --config FILE",
		Short: "Take part in Syncpoint transactions with the SQL of an agent file",
		Long: "Take part in Syncpoint transactions with the SQL of an agent file.\n\n" +
			"The agent waits for its database, NATS and a coordinator. SIGTERM lets running work finish.",
		Example:       "  agent --config bank-a.yaml --http 127.0.0.1:8081\n  agent check --config bank-a.yaml",
		Args:          cobra.NoArgs,
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE:          o.run,
	}
	root.PersistentFlags().StringVar(&o.config, "config", "", "the agent `FILE`, in YAML")
	root.Flags().StringVar(&o.nats, "nats", "", "NATS `URL`s, in place of the file's and of NATS_URL")
	process.RegisterDomain(root.Flags(), &o.domain)
	o.http.Register(root.Flags(), "/healthz, /readyz and /metrics")
	o.log.Register(root.Flags())
	o.access.Register(root.Flags())
	root.AddCommand(checkCommand(&o), schemaCommand(&o), inDoubtCommand(&o), forceCommand(&o))
	process.Equip(root)
	return root
}

func (o *options) load() (*agentfile.File, error) {
	if o.config == "" {
		return nil, errors.New("name the agent file with --config FILE; see agent --help")
	}
	file, err := agentfile.Load(o.config)
	if err != nil {
		return nil, err
	}
	file.Config.JetStreamDomain = cmp.Or(o.domain, file.Config.JetStreamDomain)
	return file, file.Config.Validate()
}

// accessFor ranks the flags above the file, and the file above the environment.
func (o *options) accessFor(file *agentfile.File) process.Access {
	return o.access.Or(file.Access).OrEnvironment()
}

func (o *options) run(cmd *cobra.Command, _ []string) error {
	process.CollectLessOften()
	ctx := cmd.Context()
	if err := o.http.Check(); err != nil {
		return err
	}
	file, err := o.load()
	if err != nil {
		return err
	}
	logger, err := o.log.Logger(cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	file.Config.Logger = logger
	// The driver would write lines of its own format, about errors that it also returns.
	if err := gomysql.SetLogger(slog.NewLogLogger(logger.Handler(), slog.LevelDebug)); err != nil {
		return err
	}
	flush, err := otlp.Setup(ctx, file.Name)
	if err != nil {
		return err
	}
	defer func() {
		if err := flush(ctx); err != nil {
			logger.Warn("some spans were not exported", "error", err)
		}
	}()
	dialer := process.Dialer{
		URLs:   cmp.Or(o.nats, file.NATS),
		Name:   "syncpoint agent " + file.Name,
		Access: o.accessFor(file),
		Logger: logger,
	}
	conn, err := dialer.Connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	var metrics http.Handler
	if o.http.Address != "" {
		if file.Config.MeterProvider, metrics, err = process.Prometheus(); err != nil {
			return err
		}
	}
	agent, release, err := file.Open(ctx, conn)
	if err != nil {
		return err
	}
	defer release()
	if o.http.Address != "" {
		server, err := process.ListenHTTP(ctx, o.http, process.Health(agent.Ready, metrics), logger)
		if err != nil {
			return err
		}
		defer server.Close()
	}
	logger.Info("starting", "agent", file.Name, "resource", file.Resource, "operations", len(file.Operations)+len(file.Calls))
	return agent.Run(process.WithCrashPoint(ctx))
}
