package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/flagtest"
)

func equippedRoot() *cobra.Command {
	root := new(app).rootCommand()
	process.Equip(root)
	return root
}

func TestEveryFlagOfServeComesFromAVariable(t *testing.T) {
	flagtest.EveryFlag(t, equippedRoot, "serve")
	start(t, nil, "serve", "--help").exits(0, "--log-level is SYNCPOINT_LOG_LEVEL")
}

func TestAVariableIsCheckedLikeItsFlagAndNamedInTheError(t *testing.T) {
	for variables, want := range map[string]string{
		"NATS=": "--nats is empty: give its URLs, or leave it out for the embedded NATS " +
			"(set in the environment: SYNCPOINT_NATS)",
		"PASSWORD=": "--password is empty: give it a value, or leave it out " +
			"(set in the environment: SYNCPOINT_PASSWORD)",
		"LEASE=":                                 "SYNCPOINT_LEASE is not a valid duration",
		"NATS=nats://ann:hunter2@127.0.0.1:port": "SYNCPOINT_NATS",
		"LOG_LEVEL=loud TOKEN=hunter2":           "(set in the environment: SYNCPOINT_LOG_LEVEL)",
		"HTTP=nowhere TOKEN=hunter2":             "SYNCPOINT_HTTP",
		"NATS_CONFIG=a.conf NATS=nats://:port":   "cannot go with --nats (set in the environment: SYNCPOINT_NATS, SYNCPOINT_NATS_CONFIG)",
	} {
		t.Run(variables, func(t *testing.T) {
			for variable := range strings.FieldsSeq(variables) {
				name, value, _ := strings.Cut(variable, "=")
				t.Setenv("SYNCPOINT_"+name, value)
			}
			told := start(t, nil, "serve", "--data", t.TempDir()).exits(process.ExitUsage, want).stderr.String()
			if strings.Contains(told, "hunter") {
				t.Errorf("the secret is in %s", told)
			}
		})
	}
}

func TestOtherVariablesAndOtherVerbsAreLeftAlone(t *testing.T) {
	for _, name := range []string{"PORT", "HTTP_PORT", "NATS_PORT", "HTTP_SERVICE_HOST", "HTTP_TOKEN", "HELP", "VERSION"} {
		t.Setenv("SYNCPOINT_"+name, "tcp://127.0.0.1:8080")
	}
	t.Setenv("SYNCPOINT_YES", "true")
	for _, args := range [][]string{{"serve"}, {"accept-journal"}} {
		if flags, err := flagtest.Parse(equippedRoot(), args...); err != nil || flags.NFlag() > 0 {
			t.Errorf("%s takes %d flags from the environment: %v", args, flags.NFlag(), err)
		}
	}
}
