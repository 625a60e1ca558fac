package main

import (
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/backup"
	"github.com/syncpoint-go/syncpoint/internal/command/cli"
)

// asArchiver is asClient for a command that can also open the folder of an embedded NATS.
func asArchiver(command *cobra.Command, run func(session *cli.Session, dir, data string) error) *cobra.Command {
	data := command.Flags().String("data", "",
		"use the embedded NATS in this `folder` of a stopped 'coord serve' that has no --nats-config")
	command.Args = oneArgument("the folder of the backup")
	command.PreRunE = func(command *cobra.Command, _ []string) error {
		return checkDependent(command.Flags(), "data", "FOLDER")
	}
	asClient(command, func(session *cli.Session, args []string) error { return run(session, args[0], *data) })
	command.MarkFlagsMutuallyExclusive("data", "nats")
	return command
}

func backupCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "backup FOLDER",
		Short: "Copy the journals, the queue, the registry and the events",
		Long: `Copy a namespace into a new folder, while work goes on. The copy has the
arguments and results of transactions, so keep it as you keep the databases'.
It needs the coordinator's login.`,
		Example: "  coord backup /backups/syncpoint-monday",
	}
	return asArchiver(command, func(session *cli.Session, dir, data string) error {
		return session.Backup(command.Context(), dir, data)
	})
}

func restoreCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "restore FOLDER",
		Short: "Put a backup into a NATS that lacks the namespace",
		Long: `Put a backup back, while no coordinator runs. It overwrites nothing.

The databases may have gone on since the backup. So the coordinators then take no
work until you have settled what is in doubt, and run 'coord accept-journal'.`,
		Example: "  coord restore /backups/syncpoint-monday --nats nats://n1:4222\n" +
			"  coord restore /backups/syncpoint-monday --data /var/lib/syncpoint",
	}
	var options backup.Options
	command.Flags().IntVar(&options.Replicas, "replicas", 0, "`copies` of each stream (default: as in the backup)")
	command.Flags().BoolVar(&options.UnusedSince, "unused-since", false,
		"no coordinator has run since the backup began, so go on without an alarm")
	return asArchiver(command, func(session *cli.Session, dir, data string) error {
		return session.Restore(command.Context(), dir, data, options)
	})
}
