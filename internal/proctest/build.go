// Package proctest runs coordinators and agents as real processes on loopback, and kills,
// pauses and restarts them. It needs no testing.T, so that commands can use it too.
package proctest

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
)

// Commands has the paths of the built programs.
type Commands struct{ Coord, Agent string }

const commandPackages = "github.com/syncpoint-go/syncpoint/cmd/"

// Build compiles the commands into dir, with their crash points. The working directory
// must be inside the module. The race detector is left out, as it would slow several
// processes enough to change what a kill hits.
func Build(ctx context.Context, dir string) (Commands, error) {
	build := exec.CommandContext(ctx, "go", "build", "-race=false", "-buildvcs=false", "-tags=crashpoints", //nolint:gosec // Only the folder varies.
		"-o", dir+string(filepath.Separator), commandPackages+"coord", commandPackages+"agent")
	if output, err := build.CombinedOutput(); err != nil {
		return Commands{}, fmt.Errorf("build the commands: %w\n%s", err, output)
	}
	return Commands{Coord: filepath.Join(dir, "coord"), Agent: filepath.Join(dir, "agent")}, nil
}
