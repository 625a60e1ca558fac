package main

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor/dbcheck"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

type checkup struct {
	*options
	offline, json bool
	limits        dbcheck.Limits
}

func checkCommand(shared *options) *cobra.Command {
	c := &checkup{options: shared}
	command := &cobra.Command{
		Use:   "check --config FILE",
		Short: "Check an agent file, its database and its login to NATS",
		Long: `List an agent file's operations, and check its database, its SQL and its login
to NATS. It runs none of the SQL, and changes nothing.

The exit status is 0 without failures, even with warnings. It is 3 if something
does not answer, 2 for a mistake in the file or its SQL, and 1 for any other failure.`,
		Example: "  agent check --config bank-a.yaml\n  agent check --config bank-a.yaml --offline\n" +
			"  agent check --config bank-a.yaml --json | jq 'select(.level != \"ok\")'",
		Args: cobra.NoArgs,
		RunE: c.run,
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.BoolVar(&c.offline, "offline", false, "check only the file, and connect to nothing")
	flags.BoolVar(&c.json, "json", false, "print one JSON object a finding")
	flags.DurationVar(&c.limits.Timeout, "timeout", 5*time.Second, "how long to wait for each answer")
	flags.DurationVar(&c.limits.OlderThan, "older-than", 30*time.Second, "the age from which a prepared branch is reported")
	flags.StringVar(&shared.nats, "nats", "", "NATS `URL`s, in place of the file's and of NATS_URL")
	process.RegisterDomain(flags, &shared.domain)
	shared.access.Register(flags)
	return command
}

func (c *checkup) run(cmd *cobra.Command, _ []string) error {
	if c.limits.Timeout <= 0 {
		return errors.New("--timeout must be more than zero")
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	file, err := c.load()
	if err != nil {
		return err
	}
	var report doctor.Report
	report.Okf("file", "%s is valid", c.config)
	if !c.offline {
		// The driver would write lines about errors that it also returns.
		if err := gomysql.SetLogger(slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug)); err != nil {
			return err
		}
		dbcheck.Run(ctx, &report, file, c.limits)
		target := doctor.Target{
			URLs: cmp.Or(c.nats, file.NATS), Access: c.accessFor(file), Namespace: file.Config.Namespace,
			Domain: file.Config.JetStreamDomain, Timeout: c.limits.Timeout,
		}
		if err := report.AgentLink(ctx, target, file.Name); err != nil {
			return err
		}
	}
	if !c.json {
		if err := file.Summarize(out); err != nil {
			return err
		}
		if _, err := out.Write([]byte("\n")); err != nil {
			return err
		}
	}
	return report.Print(out, c.json)
}
