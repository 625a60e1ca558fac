package main

import (
	"testing"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

func TestEveryCommandHasAnExample(t *testing.T) {
	root := new(app).rootCommand()
	process.Equip(root)
	for commands := []*cobra.Command{root}; len(commands) > 0; commands = append(commands[1:], commands[0].Commands()...) {
		if commands[0].Example == "" {
			t.Errorf("%s has none", commands[0].CommandPath())
		}
	}
}

func TestTheVersionAndCompletionsArePrinted(t *testing.T) {
	start(t, nil, "--version").exits(0, "coord version "+process.Version()+" (go")
	start(t, nil, "completion", "bash").exits(0, "__start_coord")
	start(t, nil, "__complete", "doc").exits(0, "doctor")
	start(t, nil, "__complete", "force", "pay-17", "").exits(0, "commit\nrollback")
	start(t, nil, "__complete", "list", "--outcome", "").exits(0, "rolled_back")
}
