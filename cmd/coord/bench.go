package main

import (
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
)

func benchCommand() *cobra.Command {
	var (
		config  bench.Config
		profile string
		asJSON  bool
	)
	command := &cobra.Command{
		Use:   "bench",
		Short: "Measure transactions against plain durable publishes",
		Long: `Measure transactions against plain 200-byte JetStream publishes from the same
clients to the same server. The agents do nothing, but take part in both waves,
and a transaction counts once they have all committed it. A saga has a step at
each agent, one after another, and counts once the last has completed.

The NATS is embedded, in a temporary folder, and syncs every write. With --nats
the run uses a namespace of its own there, and deletes it. NATS_URL is not read.`,
		Example: "  coord bench --mode 2pc --clients 64 --duration 10s\n" +
			"  coord bench --mode saga --clients 1 --json\n  coord bench --cpuprofile cpu.pprof",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			config.Logger = slog.New(slog.NewTextHandler(command.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
			config.Access = config.Access.OrEnvironment()
			if profile != "" {
				file, createErr := os.Create(profile)
				if createErr != nil {
					return createErr
				}
				defer func() { err = errors.Join(err, file.Close()) }()
				config.CPUProfile = file
			}
			report, err := bench.Run(command.Context(), config)
			if err != nil {
				return err
			}
			out := render.NewPrinter(command.OutOrStdout())
			if asJSON {
				out.JSON(report)
			} else {
				report.Print(out)
			}
			return out.Err()
		},
	}
	flags := command.Flags()
	flags.StringVar(&config.Mode, "mode", bench.ModeTwoPhase, "`kind` of transaction: 2pc or saga")
	flags.IntVar(&config.Clients, "clients", 64, "`number` of clients, each with a connection and one transaction in flight")
	flags.IntVar(&config.Agents, "agents", 2, "`number` of agents in each transaction")
	flags.DurationVar(&config.Duration, "duration", 5*time.Second, "how long to measure transactions, and as long again the baseline")
	flags.DurationVar(&config.Warmup, "warmup", 500*time.Millisecond, "how long to run before each measurement")
	flags.StringVar(&config.URLs, "nats", "", "comma-separated `URLS` of an existing NATS, in place of the embedded one")
	flags.IntVar(&config.Replicas, "replicas", 1, "`copies` of each stream, with --nats")
	config.Access.Register(flags)
	flags.StringVar(&profile, "cpuprofile", "", "write a CPU profile of the transactions to this `file`")
	flags.BoolVar(&asJSON, "json", false, "print one JSON object")
	return command
}
