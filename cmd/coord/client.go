package main

import (
	"cmp"
	"os"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/cli"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// asClient gives a command the flags that all clients have, and runs it in a session.
func asClient(command *cobra.Command, run func(session *cli.Session, args []string) error) *cobra.Command {
	var options cli.Options
	flags := command.Flags()
	// NATS_URL is not the flag's default, as the help would then print its password.
	flags.StringVar(&options.URLs, "nats", "", "comma-separated `URLS` of NATS (default $NATS_URL, or "+nats.DefaultURL+")")
	flags.StringVar((*string)(&options.Namespace), "namespace", string(subjects.Default), "`name` of the deployment")
	flags.BoolVar(&options.JSON, "json", false, "print one JSON object a line")
	flags.DurationVar(&options.ConnectTimeout, "connect-timeout", 10*time.Second,
		"how long to wait for a coordinator's first answer; 0 waits for ever")
	flags.DurationVar(&options.Timeout, "timeout", 0, "how long the whole command may wait (default: for ever, through restarts)")
	if slices.Contains([]string{"submit", "backup", "restore", "conform"}, command.Name()) {
		process.RegisterDomain(flags, &options.Domain)
	}
	options.Access.Register(flags)
	flags.SortFlags = false
	command.RunE = func(command *cobra.Command, args []string) error {
		options.URLs = cmp.Or(options.URLs, os.Getenv("NATS_URL"), nats.DefaultURL)
		options.Access = options.Access.OrEnvironment()
		session := cli.NewSession(options, command.OutOrStdout(), command.ErrOrStderr())
		defer session.Close()
		return run(session, args)
	}
	return command
}

func (a *app) submitCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "submit FILE",
		Short: "Run the transactions in a file",
		Long: `Run the transactions in FILE, or in standard input if FILE is -, and print each
result as it comes. FILE is JSON, JSON Lines or YAML.

With --template, FILE is CSV, and each row becomes a transaction. The template is
a transaction in which {$column: name} stands for a cell as text, and
{$column: name, type: number} for a number.

A regular file is read whole first, so one that is malformed changes nothing. Only
--dry-run checks all rows against the agents first: without it, a row with an
unknown agent or operation is refused in its turn, and the other rows still run,
as they do after a rollback. An id that has run before gives its first result, so
a file with ids is safe to submit again.

With --job the file is a restartable batch, and needs no ids. However a run ends,
the same command goes on with the rows that have no outcome yet. A bad row stops
the batch, and the mended file resumes there. A file that has changed in the
part that is done is refused.

With --enqueue the rows go to a queue in JetStream, and the command does not wait
for them, or for a coordinator. They run in any order, each once for its id.

With --dry-run every transaction is checked against the registered agents, and
nothing runs. The status is 2 if any would be refused.`,
		Example: `  coord submit pay.yaml
  coord submit payments.jsonl --parallel 32 --json > results.jsonl
  coord submit payroll.jsonl --job payroll-may
  coord submit payroll.csv --template salary.yaml --dry-run
  coord submit payroll.csv --template salary.yaml --job payroll-may
  echo '{"id": "pay-17", "branches": [
    {"agent": "bank-a", "op": "debit",  "args": {"account": 1, "amount": 30}},
    {"agent": "bank-b", "op": "credit", "args": {"account": 2, "amount": 30}}]}' | coord submit -`,
		Args: oneArgument("a file or - for standard input"),
	}
	parallel := command.Flags().Int("parallel", 1, "run up to `N` transactions at once, in any order")
	dryRun := command.Flags().Bool("dry-run", false, "check the transactions against the registered agents, and run nothing")
	enqueue := command.Flags().Bool("enqueue", false, "only put the transactions on the queue, which needs no running coordinator")
	var file cli.File
	command.Flags().StringVar(&file.Template, "template", "", "read CSV, and put each row's cells into the transaction in this `FILE`")
	command.Flags().StringVar(&file.Decimal, "decimal", "",
		"the decimal `mark` of the CSV file's numbers: point or comma (default: refuse those that are ambiguous)")
	command.Flags().StringVar(&file.Encoding, "encoding", "",
		"the `NAME` of the CSV file's encoding, such as windows-1250 (default: UTF-8, UTF-16 or Windows-1252)")
	var job jobFlags
	job.register(command.Flags())
	command.MarkFlagsMutuallyExclusive("enqueue", "job")
	command.PreRunE = func(command *cobra.Command, _ []string) error {
		return cmp.Or(checkDependent(command.Flags(), "template", "FILE", "decimal", "encoding"), job.settle(command.Flags()))
	}
	return asClient(command, func(session *cli.Session, args []string) (err error) {
		file.Path, file.Stdin = args[0], command.InOrStdin()
		switch {
		case *dryRun:
			a.status, err = session.DryRun(command.Context(), file, *parallel, job.name != "")
		case *enqueue:
			a.status, err = session.Enqueue(command.Context(), file, *parallel)
		case job.name != "":
			a.status, err = session.SubmitJob(command.Context(), file, *parallel, job.name, job.options)
		default:
			a.status, err = session.Submit(command.Context(), file, *parallel)
		}
		return err
	})
}

func (a *app) showCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "show ID",
		Short: "Show a transaction's result and timeline",
		Long: `Show a transaction's result and timeline. The exit status follows the outcome:
0 for committed, completed or pending, 1 for rolled back or compensated, 4 for
damaged, and 2 for an id that is not known.`,
		Example: "  coord show pay-17\n  coord show pay-17 --json | jq .timeline",
		Args:    oneArgument("the id of a transaction"),
	}
	return asClient(command, func(session *cli.Session, args []string) (err error) {
		a.status, err = session.Show(command.Context(), args[0])
		return err
	})
}

func agentsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "agents",
		Short:   "List the registered agents",
		Example: "  coord agents\n  coord agents --json | jq -r 'select(.online | not) | .name'",
		Args:    cobra.NoArgs,
	}
	return asClient(command, func(session *cli.Session, _ []string) error { return session.Agents(command.Context()) })
}
