package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/syncpoint-go/syncpoint/internal/command/serve"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func serveCommand() *cobra.Command {
	var (
		config serve.Config
		log    process.LogFlags
	)
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run a coordinator",
		Long: `Run a coordinator, with an embedded NATS that syncs every write to disk, or on
the NATS that --nats names. NATS_URL is not read. Coordinators on the same NATS
share the shards and stand by for each other.

--user and --password, or --token, are the coordinator's login. The embedded NATS
asks the same of every client, unless --nats-config has its users. Without
authentication it listens only on loopback.

SIGTERM or SIGINT drains the coordinator; a second signal exits at once.`,
		Example: `  coord serve
  coord serve --data /var/lib/syncpoint --http 127.0.0.1:8080
  coord serve --nats nats://n1:4222,nats://n2:4222 --replicas 3 --nats-monitor http://n1:8222`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			if err := settleServeFlags(command.Flags(), &config); err != nil {
				return err
			}
			if config.Logger, err = log.Logger(command.ErrOrStderr()); err != nil {
				return err
			}
			return serve.Run(command.Context(), config)
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&config.DataDir, "data", "./syncpoint-data",
		"`folder` for the embedded NATS and the index; with --nats, a temporary one unless given")
	flags.StringVar(&config.Listen, "listen", "127.0.0.1:4222", "`HOST:PORT` of the embedded NATS; port 0 picks a free one")
	config.HTTP.Register(flags, "the HTTP API, the console, the probes and /metrics")
	flags.StringVar(&config.TraceURL, "trace-url", "", "`URL` with {trace_id} in it, for the console's links to traces")
	flags.StringVar(&config.URLs, "nats", "", "comma-separated `URLS` of an existing NATS, in place of the embedded one")
	process.RegisterDomain(flags, &config.JetStreamDomain)
	flags.IntVar(&config.Replicas, "replicas", 1, "`copies` of each stream, with --nats")
	flags.StringSliceVar(&config.MonitorURLs, "nats-monitor", nil,
		"`URLS` of the servers' monitoring ports, to check that they sync every write")
	flags.BoolVar(&config.AcceptWeakSync, "accept-weak-sync", false,
		"start on servers that do not sync every write, where a power cut can split a transaction")
	flags.IntVar(&config.Shards, "shards", 0, "`number` of shards, fixed at a namespace's first start (default: the stored number, or 1)")
	flags.StringVar((*string)(&config.Namespace), "namespace", string(subjects.Default), "`name` of the deployment")
	flags.DurationVar(&config.Retention, "retention", 24*time.Hour, "how long a finished id stays answerable, and safe to submit again")
	flags.DurationVar(&config.LinkTimeout, "link-timeout", 3*time.Second, "how long an agent's answer may take before resync starts")
	flags.DurationVar(&config.Lease, "lease", 2*time.Second, "how long an owner may be silent before a standby takes over")
	flags.DurationVar(&config.DrainTimeout, "drain-timeout", 10*time.Second, "how long to wait at exit for transactions in flight")
	flags.StringVar(&config.NotifyDir, "notify-dir", "", "`folder` for jobs' notify files (default: jobs cannot have one)")
	flags.BoolVar(&config.HideArguments, "hide-arguments", false, "keep the arguments of operations out of all results")
	flags.IntVar(&config.MaxUnfinished, "max-unfinished", 250_000, "most unfinished `transactions` in a shard")
	flags.Int64Var(&config.MaxStoreBytes, "max-store", 0,
		"`bytes` that each NATS server may store; at four fifths, new work is told busy (default: what the servers tell)")
	flags.IntVar(&config.MaxPerAgent, "max-per-agent", 10_000, "most unfinished two-phase `transactions` of one agent")
	registerAccess(flags, &config)
	log.Register(flags)
	return command
}

// settleServeFlags refuses flags that would be ignored, as their author expects something of them.
func settleServeFlags(flags *pflag.FlagSet, config *serve.Config) error {
	external := flags.Changed("nats")
	switch {
	case external && config.URLs == "":
		// An unset shell variable must not start a second, empty deployment.
		return errors.New("--nats is empty: give its URLs, or leave it out for the embedded NATS")
	case external && flags.Changed("listen"):
		return errors.New("--listen is for the embedded NATS, so it cannot go with --nats")
	case external && !flags.Changed("data"):
		// The index can be rebuilt, and standbys that start in one folder would lock each other out.
		config.DataDir = ""
	case external:
	case config.Replicas > 1 || len(config.MonitorURLs) > 0 || config.AcceptWeakSync:
		return errors.New("--replicas, --nats-monitor and --accept-weak-sync need --nats: " +
			"the embedded NATS is one server that syncs every write")
	case config.DataDir == "":
		return errors.New("--data is empty: the embedded NATS needs a folder for the journal")
	}
	return settleAccess(flags, config)
}
