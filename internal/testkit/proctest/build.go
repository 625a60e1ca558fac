// Package proctest runs coordinators and agents as real processes on loopback, and kills,
// pauses and restarts them. It needs no testing.T, so that commands can use it too.
package proctest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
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

// Programs builds each program when it is first asked for, so that a run that skips everything builds nothing.
type Programs struct {
	Commands func() (Commands, error)
	NATS     func() (NATS, error)
	dir      func() (string, error)
}

// NewPrograms makes Programs, whose Remove must be called.
func NewPrograms() *Programs {
	p := &Programs{dir: sync.OnceValues(func() (string, error) { return os.MkdirTemp("", "syncpoint-commands-") })}
	p.Commands, p.NATS = buildOnce(p, Build), buildOnce(p, BuildNATS)
	return p
}

func buildOnce[T any](p *Programs, build func(context.Context, string) (T, error)) func() (T, error) {
	return sync.OnceValues(func() (built T, err error) {
		dir, err := p.dir()
		if err != nil {
			return built, err
		}
		return build(context.Background(), dir)
	})
}

// Remove deletes what was built.
func (p *Programs) Remove() {
	if dir, err := p.dir(); err == nil {
		_ = os.RemoveAll(dir)
	}
}
