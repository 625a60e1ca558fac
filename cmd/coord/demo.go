package main

import (
	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/demo"
	"github.com/syncpoint-go/syncpoint/internal/process"
)

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Take a tour that needs no set-up",
		Long: `Run a commit, a refusal, a cut link that heals and a saga that compensates, on an
embedded NATS and SQLite files in a temporary folder, and draw what happened. It
takes a few seconds.`,
		Example: "  coord demo",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return process.WithStatus(process.ExitUnknown, demo.Run(command.Context(), command.OutOrStdout()))
		},
	}
}
