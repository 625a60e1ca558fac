package process

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	serverRule = `

Every flag also comes from a variable: --log-level is SYNCPOINT_LOG_LEVEL. A flag
wins over its variable, and an empty variable counts as an empty flag.`
	verbRule = `

The flags that this verb shares with %s itself also come from their variables,
such as SYNCPOINT_CONFIG. The others never do.`
)

// takeVariables has a command that runs a server take its flags from the environment. Its verbs do so
// only for the flags that the server has too: they then see the same deployment, and no variable can
// give an operator's consent.
func takeVariables(server *cobra.Command) {
	server.Long += serverRule
	fillFlags(server, server)
	for _, verb := range server.Commands() {
		if verb.RunE != nil {
			verb.Long = cmp.Or(verb.Long, verb.Short) + fmt.Sprintf(verbRule, server.Name())
			fillFlags(verb, server)
		}
	}
}

func variableOf(flag string) string {
	return "SYNCPOINT_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// fillFlags sets flags as the command line would, so that a check of [pflag.FlagSet.Changed] holds for both.
// It starts from the flags and not from the environment, where Kubernetes has SYNCPOINT_ variables of its own.
func fillFlags(command, server *cobra.Command) {
	var filled []string
	before, run := command.PreRunE, command.RunE
	command.PreRunE = func(_ *cobra.Command, args []string) (err error) {
		command.Flags().VisitAll(func(flag *pflag.Flag) {
			value, set := os.LookupEnv(variableOf(flag.Name))
			// Cobra's own flags are --help and --version.
			if !set || flag.Changed || server.Flag(flag.Name) == nil || flag.Annotations[cobra.FlagSetByCobraAnnotation] != nil {
				return
			}
			filled = append(filled, flag.Name)
			if command.Flags().Set(flag.Name, value) != nil {
				// The parser's error quotes the value, which may be a secret in the wrong place.
				err = errors.Join(err, fmt.Errorf("%s is not a valid %s: mend it, or unset it", variableOf(flag.Name), flag.Value.Type()))
			}
		})
		if err != nil || before == nil {
			return err
		}
		return before(command, args)
	}
	command.RunE = func(_ *cobra.Command, args []string) error { return withVariables(run(command, args), filled) }
}

var flagMention = regexp.MustCompile(`--[a-z][a-z0-9-]*`)

// withVariables adds to an error of usage the variables behind the flags that it mentions, or else all that were taken.
func withVariables(err error, filled []string) error {
	if ExitStatus(err) != ExitUsage || len(filled) == 0 {
		return err
	}
	var all, mentioned []string
	for _, flag := range filled {
		all = append(all, variableOf(flag))
		if slices.Contains(flagMention.FindAllString(err.Error(), -1), "--"+flag) {
			mentioned = append(mentioned, variableOf(flag))
		}
	}
	if mentioned == nil {
		mentioned = all
	}
	return fmt.Errorf("%w (set in the environment: %s)", err, strings.Join(mentioned, ", "))
}
