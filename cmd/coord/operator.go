package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/cli"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// asOperator is asClient for a command that asks before it acts.
func asOperator(command *cobra.Command, run func(operator cli.Operator, args []string) error) *cobra.Command {
	var flags render.Consent
	flags.Register(command.Flags())
	return asClient(command, func(session *cli.Session, args []string) error {
		return run(cli.Operator{Session: session, Flags: &flags, Stdin: command.InOrStdin()}, args)
	})
}

func (a *app) forceCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "force ID commit|rollback",
		Short: "Decide a transaction that is in doubt, at the risk of damage",
		Long: `Decide a transaction that waits for its last agent or an outside manager, and so
free the other agents' locks. If the real decision turns out to differ, the
transaction is damaged; if that shows within --wait, the exit status is 4.

While the coordinator is away, force a branch at its agent, with 'agent force'.`,
		Example: "  coord list --attention\n  coord force pay-17 rollback",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("force takes two arguments: the id of a transaction, and commit or rollback")
			}
			return nil
		},
	}
	wait := command.Flags().Duration("wait", 2*time.Second, "how long to wait afterwards for the real decision")
	return asOperator(command, func(operator cli.Operator, args []string) (err error) {
		a.status, err = operator.Force(command.Context(), args[0], args[1], *wait)
		return err
	})
}

func (a *app) cancelResyncCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "cancel-resync ID",
		Short: "Stop waiting for an agent to apply a decision",
		Long: `Stop repeating a transaction's decision, and release whoever waits for it to
arrive, such as a caller or a job that is ending. The decision is kept for the
agent that comes back and asks.`,
		Example: "  coord cancel-resync pay-17",
		Args:    oneArgument("the id of a transaction"),
	}
	var flags render.Consent
	flags.RegisterBy(command.Flags())
	return asClient(command, func(session *cli.Session, args []string) (err error) {
		a.status, err = cli.Operator{Session: session, Flags: &flags}.CancelResync(command.Context(), args[0])
		return err
	})
}

func (a *app) forgetCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "forget ID | --job NAME",
		Short: "Take a damaged transaction off the lists, or make a job start again",
		Long: `Take a transaction that is damaged, or whose resync was cancelled, off the lists
of unfinished work. With --job, make a job start from the beginning.`,
		Example: "  coord forget pay-17\n  coord forget --job payroll-may --yes",
		Args: func(command *cobra.Command, args []string) error {
			if ofJob := command.Flags().Changed("job"); (ofJob && len(args) != 0) || (!ofJob && len(args) != 1) {
				return errors.New("forget takes either the id of a transaction or --job NAME")
			}
			return nil
		},
	}
	job := command.Flags().String("job", "", "forget the progress of the job of this `NAME`")
	return a.forMany(command, protocol.VerbForget, func(operator cli.Operator, args []string) error {
		if len(args) == 0 {
			return operator.ForgetJob(command.Context(), *job)
		}
		return operator.Forget(command.Context(), args[0])
	}, "job")
}

func retireCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "retire AGENT",
		Short: "Refuse new work for an agent, and take it off the lists and alerts",
		Long: `Refuse new work for an agent, and take it off the lists and alerts. Work that it
has is still sent to it. An agent that is started again is no longer retired.`,
		Example: "  coord retire bank-a\n  coord list --unfinished --agent bank-a",
		Args:    oneArgument("the name of an agent"),
	}
	return asOperator(command, func(operator cli.Operator, args []string) error { return operator.Retire(command.Context(), args[0]) })
}

func acceptJournalCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "accept-journal",
		Short: "Go on with a journal that has lost entries",
		Long: `End the alarm about a journal that was restored from an older copy, or has lost
writes. Until then its shard takes no new work, and presumes no rollback.`,
		Example: "  agent in-doubt --config bank-a.yaml   # first, at each agent\n  coord accept-journal",
		Args:    cobra.NoArgs,
	}
	return asOperator(command, func(operator cli.Operator, _ []string) error { return operator.AcceptJournal(command.Context()) })
}

func noticesCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "notices",
		Short:   "Follow the notices for operators: damage, forced decisions, failed resync",
		Example: "  coord notices\n  coord notices --json | jq 'select(.kind == \"damage\")'",
		Args:    cobra.NoArgs,
	}
	return asClient(command, func(session *cli.Session, _ []string) error { return session.Notices(command.Context()) })
}
