package main

import (
	"io"

	"github.com/spf13/cobra"
)

func schemaCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "schema --config FILE",
		Short: "Print the SQL that makes Syncpoint's tables",
		Long: `Print the SQL that makes Syncpoint's tables in the agent file's kind of database,
for a migration of your own. It connects to nothing. Once the tables exist, the
agent needs only SELECT, INSERT, UPDATE and DELETE on them.`,
		Example: "  agent schema --config bank-a.yaml > migrations/007_syncpoint.sql",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			file, err := o.load()
			if err != nil {
				return err
			}
			schema, err := file.Schema()
			if err == nil {
				_, err = io.WriteString(cmd.OutOrStdout(), schema)
			}
			return err
		},
	}
}
