package main

import (
	"encoding/json"
	"errors"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/cli"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func (a *app) cancelCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "cancel ID",
		Short: "Have a saga compensated",
		Long: `Have a saga compensated, and print its state without waiting for that. A saga
whose pivot has completed cannot be cancelled. If the pivot is under way, its
result decides.`,
		Example: "  coord cancel trip-9\n  coord show trip-9",
		Args:    oneArgument("the id of a saga"),
	}
	return a.forMany(command, protocol.VerbCancel, func(operator cli.Operator, args []string) (err error) {
		a.status, err = operator.Cancel(command.Context(), args[0])
		return err
	})
}

func (a *app) retryCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "retry ID",
		Short: "Try a saga's failing steps now, or say what became of a stuck one",
		Long: `Try a saga's failing steps and compensations now, and not after their delays.

With --done, say instead that a stuck compensation was done by hand. It is tried
no more, and the saga goes on with the steps before it.

The same goes for a step that keeps failing, waits for an answer, or has no agent.
Find out what became of it, and say that it took effect with --done, or that it
did not with --refused. If its agent turns out to differ, the saga is damaged.
Both flags say their risk, and ask first.`,
		Example: "  coord list --attention\n  coord retry trip-9\n  coord retry trip-9 --done hold",
		Args:    oneArgument("the id of a saga"),
	}
	done := command.Flags().String("done", "", "say that this `STEP`, or its stuck compensation, has been done")
	refused := command.Flags().String("refused", "", "say that this `STEP` has had no effect")
	command.Flags().String("result", "", "with --done, the step's result as `JSON`")
	command.MarkFlagsMutuallyExclusive("done", "refused")
	return a.forMany(command, protocol.VerbRetry, func(operator cli.Operator, args []string) (err error) {
		switch {
		case command.Flags().Changed("done"):
			a.status, err = operator.Mark(command.Context(), args[0], *done, true, jsonFlag(command, "result"))
		case command.Flags().Changed("result"):
			err = errors.New("--result goes with --done STEP")
		case command.Flags().Changed("refused"):
			a.status, err = operator.Mark(command.Context(), args[0], *refused, false, nil)
		default:
			a.status, err = operator.Retry(command.Context(), args[0])
		}
		return err
	}, "done", "refused", "result")
}

func (a *app) terminateCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "terminate ID",
		Short: "End a saga where it stands, as damaged",
		Long: `End a saga that can go neither forward nor back. Nothing more is run or
compensated, and it is listed as damaged until 'coord forget'.`,
		Example: "  coord show trip-9\n  coord terminate trip-9",
		Args:    oneArgument("the id of a saga"),
	}
	return a.forMany(command, protocol.VerbTerminate, func(operator cli.Operator, args []string) error {
		return operator.Terminate(command.Context(), args[0])
	})
}

func (a *app) completeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "complete TOKEN",
		Short: "Answer a saga's step that waits for its answer",
		Long: `Answer a step whose operation took a token to answer later, and print the saga's
state once the answer is durable. The first answer stands, and a repeat changes
nothing.`,
		Example: `  coord complete "$TOKEN" --result '{"approved_by": "ann"}'
  coord complete "$TOKEN" --refuse 'over budget'`,
		Args: oneArgument("the token of a step"),
	}
	flags := command.Flags()
	flags.String("result", "", "the step's result as `JSON` (default: what its operation returned)")
	why := flags.String("refuse", "", "answer no, and say `WHY`")
	command.MarkFlagsMutuallyExclusive("result", "refuse")
	return asClient(command, func(session *cli.Session, args []string) (err error) {
		if flags.Changed("refuse") {
			a.status, err = session.Refuse(command.Context(), args[0], *why)
		} else {
			a.status, err = session.Complete(command.Context(), args[0], jsonFlag(command, "result"))
		}
		return err
	})
}

func (a *app) signalCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "signal ID NAME",
		Short: "Give a saga a signal",
		Long: `Give a saga a signal, and print its state once that is durable. The signal may
come before the saga waits for it. The first value stands, and a repeat changes
nothing.`,
		Example: `  coord signal order-17 approval --value '{"by": "finance"}'`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("signal takes two arguments: the id of a saga, and the name of the signal")
			}
			return nil
		},
	}
	command.Flags().String("value", "", "the signal's value as `JSON` (default null)")
	return asClient(command, func(session *cli.Session, args []string) (err error) {
		a.status, err = session.Signal(command.Context(), args[0], args[1], jsonFlag(command, "value"))
		return err
	})
}

// jsonFlag gives nil for a flag that is not set.
func jsonFlag(command *cobra.Command, name string) json.RawMessage {
	if flag := command.Flag(name); flag.Changed {
		return json.RawMessage(flag.Value.String())
	}
	return nil
}
