package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func exits(t *testing.T, status int, want string, args ...string) {
	t.Helper()
	var out strings.Builder
	command := newCommand()
	command.SetArgs(args)
	command.SetOut(&out)
	if err := command.ExecuteContext(t.Context()); process.ExitStatus(err) != status || !strings.Contains(out.String(), want) {
		t.Errorf("%q: got %v, and want status %d and %q in:\n%s", args, err, status, want, &out)
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for commands := []*cobra.Command{newCommand()}; len(commands) > 0; commands = append(commands[1:], commands[0].Commands()...) {
		if commands[0].Example == "" {
			t.Errorf("%s has none", commands[0].CommandPath())
		}
	}
}

func TestTheVersionAndCompletionsArePrinted(t *testing.T) {
	exits(t, 0, "agent version "+process.Version(), "--version")
	exits(t, 0, "commit\nrollback", "__complete", "force", "attempt", "")
}

func TestCheckLooksAtTheDatabaseUnlessItIsOffline(t *testing.T) {
	dir := t.TempDir()
	config, database := filepath.Join(dir, "a.yaml"), filepath.Join(dir, "a.db")
	write := func(path, text string) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(config, "{name: a, nats: '"+testenv.New(t).URL()+"', sqlite: '"+database+"', operations: {read: {sql: SELECT * FROM missing}}}")
	exits(t, 0, "OPERATION", "check", "--config", config, "--offline")
	exits(t, process.ExitUnknown, `{"check":"database","level":"fail"`, "check", "--config", config, "--json")
	write(database, "")
	exits(t, process.ExitUsage, "no such table: missing", "check", "--config", config)
}

func TestSchemaIsPrintedWithoutAConnection(t *testing.T) {
	config := filepath.Join(t.TempDir(), "a.yaml")
	for resource, want := range map[string]string{
		"postgres: postgres://127.0.0.1:1/a": "CREATE TABLE IF NOT EXISTS syncpoint_markers",
		"mysql: mysql://u@127.0.0.1:1/a":     "InnoDB",
	} {
		if err := os.WriteFile(config, []byte("name: a\n"+resource+"\noperations: {read: {sql: SELECT 1}}"), 0o600); err != nil {
			t.Fatal(err)
		}
		exits(t, 0, want, "schema", "--config", config)
	}
}
