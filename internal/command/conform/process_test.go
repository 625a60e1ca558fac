//go:build unix

package conform_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/command/conform"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestTheExampleAgentPassesAcrossARealCrash(t *testing.T) {
	t.Parallel()
	s, dir, dsn := newSite(t), t.TempDir(), dbtest.Database(t, dbtest.Postgres)
	s.withCounters(dbtest.Postgres.Driver(), dsn)
	commands := proctest.CommandsFor(t)
	t.Cleanup(func() {
		written, _ := os.ReadFile(filepath.Join(dir, "pid"))
		if pid, err := strconv.Atoi(strings.TrimSpace(string(written))); err == nil {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	})
	command := func(program string, args ...string) *exec.Cmd {
		c := exec.CommandContext(t.Context(), program, args...)
		c.Env = append(os.Environ(), "NATS_URL="+s.url, "COUNTER_DSN="+dsn, "DIR="+dir)
		return c
	}
	start := fmt.Sprintf(`%q --config ../../../examples/conform/counter.yaml & echo $! > "$DIR/pid"`, commands.Agent)
	must(t, command("sh", "-c", start).Run())

	coord := command(commands.Coord, "conform", "--agent", name, "--json", "--restart", `kill -9 $(cat "$DIR/pid"); `+start)
	var stderr strings.Builder
	coord.Stderr = &stderr
	printed, err := coord.Output()
	var report conform.Report
	for line := range strings.Lines(string(printed)) {
		var duty conform.Duty
		must(t, json.Unmarshal([]byte(line), &duty))
		report = append(report, duty)
	}
	if err != nil || !slices.Equal(duties(report, conform.Passed), []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}) {
		t.Errorf("error %v: %s%s", err, &stderr, text(report))
	}
}
