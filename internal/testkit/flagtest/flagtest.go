// Package flagtest holds a command that runs a server to the rule that each flag also comes from a variable.
package flagtest

import (
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// taken matches the variables that mean something else: Syncpoint's own, and those that Kubernetes
// sets for a Service whose name starts with syncpoint.
var taken = regexp.MustCompile(`^SYNCPOINT_(HTTP_(OPERATOR_)?TOKEN|CRASH_AT|REQUIRE_SERVICES)$|_PORT($|_\d)|_SERVICE_(HOST|PORT)`)

// Parse runs a command line up to the start of its command, and gives that command's flags.
func Parse(root *cobra.Command, args ...string) (*pflag.FlagSet, error) {
	command, _, err := root.Find(args)
	if err != nil {
		return nil, err
	}
	command.RunE = func(*cobra.Command, []string) error { return nil }
	root.SetArgs(append([]string{}, args...))
	root.SetErr(io.Discard)
	return command.Flags(), root.Execute()
}

// EveryFlag checks each flag of the command that the words name.
func EveryFlag(t *testing.T, newRoot func() *cobra.Command, words ...string) {
	flags, err := Parse(newRoot(), words...)
	if err != nil || flags.Lookup("log-level") == nil {
		t.Fatalf("%q is not the command of a server: %v", words, err)
	}
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "help" && flag.Name != "version" {
			t.Run(flag.Name, func(t *testing.T) { check(t, newRoot, words, flag) })
		}
	})
}

func check(t *testing.T, newRoot func() *cobra.Command, words []string, flag *pflag.Flag) {
	variable := "SYNCPOINT_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
	if taken.MatchString(variable) {
		t.Fatalf("%s has another meaning: rename the flag", variable)
	}
	gives := func(want string, args ...string) {
		t.Helper()
		flags, err := Parse(newRoot(), append(args, words...)...)
		if err != nil {
			t.Fatal(err)
		}
		if got := flags.Lookup(flag.Name); !got.Changed || strings.Trim(got.Value.String(), "[]") != want {
			t.Errorf("with %q it is %s, want %s; changed: %t", args, got.Value, want, got.Changed)
		}
	}
	inVariable, inFlag := "17", "23"
	switch flag.Value.Type() {
	case "bool":
		inVariable, inFlag = "true", "false"
	case "duration":
		inVariable, inFlag = "17s", "23s"
	}
	t.Setenv(variable, inVariable)
	gives(inVariable)
	t.Setenv(variable, `hunter"2`)
	gives(inFlag, "--"+flag.Name+"="+inFlag)
	if _, err := Parse(newRoot(), words...); flag.Value.Type() != "string" &&
		(err == nil || !strings.Contains(err.Error(), variable) || strings.Contains(err.Error(), "hunter")) {
		t.Errorf("a bad value gives %v", err)
	}
}
