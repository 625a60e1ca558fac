package main

import (
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/flagtest"
)

func TestEveryFlagComesFromAVariable(t *testing.T) {
	t.Setenv("SYNCPOINT_VERSION", "v1.2.3")
	flagtest.EveryFlag(t, newCommand)
	exits(t, 0, "--log-level is SYNCPOINT_LOG_LEVEL", "--help")
}

func TestAVerbTakesTheAgentsVariablesAndNeverItsOwn(t *testing.T) {
	for _, name := range []string{"CONFIG", "NATS", "YES", "BY", "JSON", "OFFLINE"} {
		t.Setenv("SYNCPOINT_"+name, "true")
	}
	for want, args := range map[int][]string{1: {"force", "attempt", "commit"}, 2: {"check"}} {
		flags, err := flagtest.Parse(newCommand(), args...)
		if err != nil || !flags.Changed("config") || flags.Changed("yes") || flags.NFlag() != want {
			t.Errorf("%s takes %d flags from the environment, want %d: %v", args[0], flags.NFlag(), want, err)
		}
	}
}
