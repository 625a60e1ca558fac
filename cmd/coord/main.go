// Command coord runs a Syncpoint coordinator, and is its client on the command line.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/tracing/otlp"
)

func main() {
	ctx, stop := process.SignalContext(context.Background())
	status := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(status)
}

// app is one run of the program.
type app struct {
	// status is the exit status for the results that were printed. An error may make it worse.
	status int
	// flushTraces is set once a command has got past its flags and arguments.
	flushTraces func(context.Context) error
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{}
	root := a.rootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	process.Equip(root)
	command, err := root.ExecuteContextC(ctx)
	if err != nil {
		printError(stderr, err)
	}
	if a.flushTraces != nil {
		// Lost spans do not change what became of the transactions, nor the status that says so.
		if err := a.flushTraces(ctx); err != nil {
			printError(stderr, err)
		}
	} else if err != nil {
		_, _ = fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", command.CommandPath())
	}
	return max(a.status, process.ExitStatus(err))
}

// printError indents the later lines of a message, so that no text in it can pass for another message.
func printError(stderr io.Writer, err error) {
	lines := strings.Split(strings.TrimSpace(strings.ReplaceAll(err.Error(), "\n\t", " ")), "\n")
	for i, line := range lines {
		lines[i] = render.Escape(line)
	}
	_, _ = fmt.Fprintln(stderr, "coord:", strings.Join(lines, "\n  "))
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "coord",
		Short: "Make work in several services happen everywhere or nowhere",
		Long: `coord runs Syncpoint's coordinator, and submits and inspects transactions.

Exit status (the highest that applies):
  0  all succeeded
  1  something rolled back or was compensated
  2  bad usage or input
  3  an outcome is unknown, or the service cannot be reached
  4  damage`,
		Example: `  coord demo              # a tour that needs no set-up
  coord serve             # a coordinator with its own NATS
  coord submit pay.yaml
  coord show pay-17`,
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) (err error) {
			a.flushTraces, err = otlp.Setup(command.Context(), serviceName(command))
			return err
		},
	}
	root.AddCommand(serveCommand(), a.submitCommand(), a.showCommand(), listCommand(),
		troubleCommand(), agentsCommand(), benchCommand(), demoCommand())
	root.AddCommand(jobCommand(), noticesCommand(), a.forceCommand(), a.cancelResyncCommand(), a.forgetCommand(), acceptJournalCommand())
	root.AddCommand(a.cancelCommand(), a.retryCommand(), a.completeCommand(), a.signalCommand(), a.terminateCommand(), retireCommand())
	root.AddCommand(doctorCommand(), conformCommand(), backupCommand(), restoreCommand())
	return root
}

// serviceName keeps the coordinator's spans apart from its clients' in a trace.
func serviceName(command *cobra.Command) string {
	if command.Name() == "serve" {
		return "syncpoint-coordinator"
	}
	return "syncpoint-cli"
}

// oneArgument is cobra.ExactArgs(1) with a message that says what the argument is.
func oneArgument(what string) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("%s takes one argument, %s, but got %d", command.Name(), what, len(args))
		}
		return nil
	}
}
