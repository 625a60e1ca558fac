package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// offline runs the commands that need only the database.
type offline struct {
	*options
	json    bool
	timeout time.Duration
	consent render.Consent
}

func (o *offline) register(command *cobra.Command) *cobra.Command {
	command.Flags().BoolVar(&o.json, "json", false, "print one JSON object a line")
	command.Flags().DurationVar(&o.timeout, "timeout", 30*time.Second, "how long to wait for the database")
	return command
}

func inDoubtCommand(shared *options) *cobra.Command {
	o := &offline{options: shared}
	return o.register(&cobra.Command{
		Use:   "in-doubt --config FILE",
		Short: "List the branches that are prepared and wait for their decisions",
		Long: "List the branches of all replicas that are prepared and wait for their decisions, oldest first.\n" +
			"It needs only the database: no NATS, no coordinator and no running agent.",
		Example: "  agent in-doubt --config bank-a.yaml\n  agent in-doubt --config bank-a.yaml --json | jq -r .attempt",
		Args:    cobra.NoArgs,
		RunE:    o.inDoubt,
	})
}

func forceCommand(shared *options) *cobra.Command {
	o := &offline{options: shared}
	command := o.register(&cobra.Command{
		Use:   "force --config FILE ATTEMPT commit|rollback",
		Short: "Decide a branch that is in doubt, at the risk of damage",
		Long: "Commit or roll back a branch that is in doubt, and so free its locks. It needs only the database.\n" +
			"The agent reports it when a coordinator is back. If the real decision differs, the transaction is damaged.",
		Example: "  agent in-doubt --config bank-a.yaml\n  agent force --config bank-a.yaml 0199c82c-c000-7001-8f3a-5d1e7c9b2a64 rollback",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("force takes two arguments: an attempt that `agent in-doubt` lists, and commit or rollback")
			}
			return nil
		},
		RunE: o.force,
	})
	o.consent.Register(command.Flags())
	return command
}

// withAgent opens the database for one call, so that no connection waits for a person's answer.
func (o *offline) withAgent(ctx context.Context, file *agentfile.File, use func(context.Context, agentfile.Agent) error) error {
	if o.timeout <= 0 {
		return errors.New("--timeout must be more than zero")
	}
	// The driver would write lines about errors that it also returns.
	if err := gomysql.SetLogger(slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug)); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, o.timeout, fmt.Errorf("--timeout of %s passed", o.timeout))
	defer cancel()
	a, release, err := file.OpenOffline(ctx)
	if err != nil {
		return err
	}
	defer release()
	err = use(ctx, a)
	if _, typed := errors.AsType[*protocol.Error](err); typed {
		return err
	}
	return process.WithStatus(process.ExitUnknown, err)
}

func (o *offline) doubts(ctx context.Context) (file *agentfile.File, doubts []agent.Doubt, err error) {
	if file, err = o.load(); err != nil {
		return nil, nil, err
	}
	err = o.withAgent(ctx, file, func(ctx context.Context, a agentfile.Agent) (err error) {
		doubts, err = a.InDoubt(ctx)
		return err
	})
	return file, doubts, err
}

func (o *offline) inDoubt(cmd *cobra.Command, _ []string) error {
	file, doubts, err := o.doubts(cmd.Context())
	if err != nil {
		return err
	}
	out := render.NewPrinter(cmd.OutOrStdout())
	switch {
	case o.json:
		for _, doubt := range doubts {
			out.JSON(doubt)
		}
	case len(doubts) == 0:
		cmd.PrintErrf("agent: %s has no branch in doubt\n", file.Name)
	default:
		out.Doubts(doubts...)
	}
	return process.WithStatus(process.ExitUnknown, out.Err())
}

func (o *offline) force(cmd *cobra.Command, args []string) error {
	ctx, attempt, decision, by := cmd.Context(), args[0], args[1], o.consent.By()
	outcome, err := render.Decision(decision)
	if err != nil {
		return err
	}
	file, doubts, err := o.doubts(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(doubts, func(d agent.Doubt) bool { return d.Attempt == attempt })
	if i < 0 {
		return fmt.Errorf("%s has no branch in doubt in attempt %.40q: `agent in-doubt` lists those that can be forced", file.Name, attempt)
	}
	err = o.consent.Ask(ctx, cmd.InOrStdin(), cmd.ErrOrStderr(), render.Question{
		Show: func(p *render.Printer) { p.Doubts(doubts[i]) },
		Risk: render.ForcingRisk(outcome) + "\nIf a coordinator runs, `coord show " + render.Escape(attempt) + "` may know the decision.",
		Text: fmt.Sprintf("Force a %s of this branch at %s?", decision, file.Name),
	})
	if err != nil {
		return err
	}
	err = o.withAgent(ctx, file, func(ctx context.Context, a agentfile.Agent) error { return a.Force(ctx, attempt, outcome, by) })
	if process.ExitStatus(err) == process.ExitUnknown {
		return fmt.Errorf("%w; the decision may be stored and take effect later: run the same command again", err)
	}
	if err != nil {
		return err
	}
	out := render.NewPrinter(cmd.OutOrStdout())
	if o.json {
		out.JSON(struct {
			agent.Doubt
			Outcome protocol.Outcome `json:"outcome"`
			By      string           `json:"by"`
		}{doubts[i], outcome, by})
	} else {
		out.Linef("%s  forced to %s by %s; the running agent reports it to the coordinator",
			render.Escape(attempt), outcome, render.Escape(by))
	}
	return process.WithStatus(process.ExitUnknown, out.Err())
}
