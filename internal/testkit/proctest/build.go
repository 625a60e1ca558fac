// Package proctest runs coordinators and agents as real processes on loopback, and kills,
// pauses and restarts them. It needs no testing.T, so that commands can use it too.
package proctest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
)

// Commands has the paths of the built programs.
type Commands struct{ Coord, Agent string }

// BuildCommands is [Build] for coord and agent.
func BuildCommands(ctx context.Context) (commands Commands, err error) {
	if commands.Coord, err = Build(ctx, "./cmd/coord"); err != nil {
		return commands, err
	}
	commands.Agent, err = Build(ctx, "./cmd/agent")
	return commands, err
}

// BuildHost is [Build] for the agent that runs transfers as functions.
func BuildHost(ctx context.Context) (string, error) {
	return Build(ctx, "./internal/testkit/chaos/cmd/host")
}

var (
	builtMu sync.Mutex
	// built has the programs that this process has brought up to date, by package.
	built = map[string]string{}
)

// Build compiles a main package with its crash points, and returns the path of the program. The package is
// an import path, or a folder relative to the module's root. The working directory must be inside the module.
//
// All processes share the programs in bin/test. Each asks the go command once, which links a program again
// only if its sources or settings have changed. The race detector is left out, as it would slow several
// processes enough to change what a kill hits.
func Build(ctx context.Context, pkg string) (string, error) {
	builtMu.Lock()
	defer builtMu.Unlock()
	if program, ok := built[pkg]; ok {
		return program, nil
	}
	program, err := link(ctx, pkg)
	if err != nil {
		return "", fmt.Errorf("build %s: %w", pkg, err)
	}
	built[pkg] = program
	return program, nil
}

func link(ctx context.Context, pkg string) (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "bin", "test")
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	program := filepath.Join(dir, path.Base(strings.TrimSuffix(pkg, "/v2")))
	unlock, err := lock(program + ".lock")
	if err != nil {
		return "", err
	}
	defer unlock()

	args := []string{"build", "-race=false", "-buildvcs=false", "-tags=crashpoints", "-ldflags=-w", "-o", program, pkg}
	build := exec.CommandContext(ctx, "go", args...) //nolint:gosec // The packages are our own.
	// With its work files in the same folder, the go command replaces the program by a rename, so nobody runs half of one.
	build.Dir, build.Env = root, append(os.Environ(), "GOTMPDIR="+dir)
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return program, nil
}

var moduleRoot = sync.OnceValues(func() (string, error) {
	file, err := exec.CommandContext(context.Background(), "go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("find the module: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(file))), nil
})
