package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/command/cli"
	"github.com/syncpoint-go/syncpoint/internal/program/search"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// filterFlag sets one field of a filter.
type filterFlag struct {
	search.Field
	filter *protocol.Filter
}

func (f filterFlag) String() string { return "" }

func (f filterFlag) Set(value string) error { return f.Field.Set(f.filter, value) }

func (f filterFlag) Type() string {
	if f.IsSwitch {
		return "bool"
	}
	return "string"
}

func filterFlags(command *cobra.Command) *protocol.Filter {
	filter := &protocol.Filter{}
	for _, field := range search.Fields {
		if flag := command.Flags().VarPF(filterFlag{field, filter}, field.Name, "", "only those "+field.Help); field.IsSwitch {
			flag.NoOptDefVal, flag.DefValue = "true", "false"
		}
	}
	return filter
}

// forMany is asOperator for a verb that also takes filters in place of an id. The flags in flagsForOne are
// valid only with an id.
func (a *app) forMany(
	command *cobra.Command, verb protocol.Verb, forOne func(cli.Operator, []string) error, flagsForOne ...string,
) *cobra.Command {
	command.Long += "\n\nWith filters in place of the id, it does so for all that match. It says how many\n" +
		"those are, asks first, and prints those for which it could not be done."
	filter, checkOne := filterFlags(command), command.Args
	rate := command.Flags().Int("rate", 100, "with filters, do at most `N` in a second")
	many := false
	command.Args = func(command *cobra.Command, args []string) error {
		for _, field := range search.Fields {
			// A shell variable that is not set must not widen the filter.
			if changed := command.Flags().Changed(field.Name); changed && *filter == without(field, *filter) && !field.IsSwitch {
				return fmt.Errorf("--%s is empty", field.Name)
			} else if changed {
				many = true
			}
		}
		switch {
		case !many:
			return checkOne(command, args)
		case len(args) > 0 || slices.ContainsFunc(flagsForOne, command.Flags().Changed):
			return errors.New("give either one transaction, or filters for many")
		}
		return nil
	}
	return asOperator(command, func(operator cli.Operator, args []string) (err error) {
		if !many {
			return forOne(operator, args)
		}
		a.status, err = operator.Bulk(command.Context(), verb, *filter, *rate)
		return err
	})
}

// without gives the filter with the field empty. One that cannot be empty, such as a label, gives the zero filter.
func without(field search.Field, filter protocol.Filter) protocol.Filter {
	if field.Set(&filter, "") != nil {
		return protocol.Filter{}
	}
	return filter
}

func listCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "list",
		Short: "List or search transactions, newest first",
		Example: "  coord list --limit 20\n  coord list --label customer=c-42 --since 2h\n" +
			"  coord list --outcome rolled_back --agent bank-a --json",
		Args: cobra.NoArgs,
	}
	filter := filterFlags(command)
	limit := command.Flags().Int("limit", 0, "stop after `N` transactions (default: all)")
	return asClient(command, func(session *cli.Session, _ []string) error { return session.List(command.Context(), *filter, *limit) })
}

func troubleCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "trouble",
		Short:   "Show what needs attention, grouped by cause, worst first",
		Example: "  coord trouble\n  coord list --trouble 3fa85c1e09b2\n  coord retry --trouble 3fa85c1e09b2",
		Args:    cobra.NoArgs,
	}
	return asClient(command, func(session *cli.Session, _ []string) error { return session.Trouble(command.Context()) })
}
