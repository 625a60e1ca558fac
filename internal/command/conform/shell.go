package conform

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
)

// Shell gives a [Config.Restart] that runs a command with sh.
func Shell(command string) func(context.Context) error {
	return func(ctx context.Context) error {
		// The agent inherits the output. A pipe would keep this waiting, and break when the test ends.
		output, err := os.CreateTemp("", "coord-conform-")
		if err != nil {
			return fmt.Errorf("make a file for the output of --restart: %w", err)
		}
		defer func() { _, _ = output.Close(), os.Remove(output.Name()) }()
		shell := exec.CommandContext(ctx, "sh", "-c", command) //nolint:gosec // The user gave the command to be run.
		shell.Stdout, shell.Stderr = output, output
		if err := shell.Run(); err != nil {
			printed, _ := os.ReadFile(output.Name())
			return fmt.Errorf("the command of --restart failed (%w), and printed %q",
				cmp.Or(ctx.Err(), err), excerpt.Of(strings.TrimSpace(string(printed)), 500))
		}
		return nil
	}
}
