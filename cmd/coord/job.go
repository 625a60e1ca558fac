package main

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/syncpoint-go/syncpoint/internal/command/cli"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// jobFlags holds the flags that make submit a restartable batch.
type jobFlags struct {
	name, notifyKV string
	options        protocol.JobOptions
}

func (j *jobFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&j.name, "job", "", "run as the restartable job of this `NAME`")
	flags.StringVar((*string)(&j.options.OnEnd), "on-end", string(protocol.OnEndWait),
		"`action` for rows in doubt when the job ends: wait, or force a commit or rollback, which risks damage")
	flags.DurationVar((*time.Duration)(&j.options.Lease), "lease", protocol.DefaultLease,
		"how long the job outlives this process's last sign of life")
	flags.StringVar(&j.notifyKV, "notify-kv", "", "if the job ends abnormally, put its last commit identification in `BUCKET/KEY`")
	flags.StringVar(&j.options.Notify.Subject, "notify-subject", "", "or publish it on this `SUBJECT`")
	flags.StringVar(&j.options.Notify.File, "notify-file", "", "or append it to the file of this `NAME` in the coordinator's --notify-dir")
}

// checkDependent refuses a flag that would be ignored because it is empty, or because its main flag is
// missing. Above all, an unset shell variable must not make a resumable batch run every row again.
func checkDependent(flags *pflag.FlagSet, main, value string, dependent ...string) error {
	for _, name := range append([]string{main}, dependent...) {
		switch {
		case !flags.Changed(name):
		case flags.Lookup(name).Value.String() == "":
			return fmt.Errorf("--%s is empty: give it a value, or leave it out", name)
		case !flags.Changed(main):
			return fmt.Errorf("--%s needs --%s %s", name, main, value)
		}
	}
	return nil
}

// settle checks the flags, and completes the options.
func (j *jobFlags) settle(flags *pflag.FlagSet) error {
	if err := checkDependent(flags, "job", "NAME", "on-end", "lease", "notify-kv", "notify-subject", "notify-file"); err != nil {
		return err
	}
	if len(j.name) > protocol.MaxIDBytes || !utf8.ValidString(j.name) {
		return fmt.Errorf("--job takes up to %d bytes of UTF-8", protocol.MaxIDBytes)
	}
	if j.notifyKV != "" {
		notify := &j.options.Notify
		if notify.Bucket, notify.Key, _ = strings.Cut(j.notifyKV, "/"); notify.Bucket == "" || notify.Key == "" {
			return errors.New("--notify-kv takes BUCKET/KEY")
		}
	}
	return nil
}

func jobCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "job NAME",
		Short:   "Show a job's status and last commit identification",
		Example: "  coord job payroll-may\n  coord job payroll-may --json | jq -r .progress.last.commit_id",
		Args:    oneArgument("the name of a job"),
	}
	return asClient(command, func(session *cli.Session, args []string) error { return session.Job(command.Context(), args[0]) })
}
