package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/demo"
	"github.com/syncpoint-go/syncpoint/internal/command/demo/live"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

func demoCommand() *cobra.Command {
	var console process.HTTPConfig
	command := &cobra.Command{
		Use:   "demo [--console [HOST:PORT]]",
		Short: "Take a tour that needs no set-up",
		Long: `Run a commit, a refusal, a cut link that heals and a saga that compensates, on an
embedded NATS and SQLite files in a temporary folder, and draw what happened. It
takes a few seconds.

With --console it stays up instead, and serves the console of a small shop with
work that is in doubt, stuck and damaged.`,
		Example: "  coord demo\n  coord demo --console\n  coord demo --console 127.0.0.1:9000",
		// A flag whose value is optional takes one only after "=", so after a space it arrives as an argument.
		Args: func(command *cobra.Command, args []string) error {
			if len(args) == 1 && console.Address != "" {
				console.Address = args[0]
				return nil
			}
			return cobra.NoArgs(command, args)
		},
		RunE: func(command *cobra.Command, _ []string) error {
			if !command.Flags().Changed("console") {
				return process.WithStatus(process.ExitUnknown, demo.Run(command.Context(), command.OutOrStdout()))
			}
			if console.Address == "" {
				return errors.New("--console is empty: give HOST:PORT, or no value")
			}
			console.ReadTokens()
			return live.Run(command.Context(), console, command.OutOrStdout())
		},
	}
	command.Flags().StringVar(&console.Address, "console", "", "stay up, and serve the console at `HOST:PORT`")
	command.Flags().Lookup("console").NoOptDefVal = "127.0.0.1:8080"
	return command
}
