package deploy_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

const coordinatorUnit, agentUnit = "syncpoint-coordinator.service", "syncpoint-agent@.service"

func TestSystemdAcceptsTheUnits(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("systemd-analyze"); err != nil && runtime.GOOS != "linux" {
		t.Skip("systemd exists only on Linux")
	} else if err != nil {
		dbtest.Missing(t, "systemd-analyze")
	}
	dir, programs := t.TempDir(), filepath.Dir(proctest.CommandsFor(t).Coord)
	for _, name := range []string{coordinatorUnit, agentUnit} {
		unit := strings.ReplaceAll(read("deploy/systemd/"+name), "/usr/local/bin", programs)
		Succeeds(t, os.WriteFile(filepath.Join(dir, name), []byte(unit), 0o600))
	}
	verify := exec.CommandContext(t.Context(), "systemd-analyze", "verify", dir+"/"+coordinatorUnit, dir+"/syncpoint-agent@bank-a.service")
	output, err := verify.CombinedOutput()
	// An unknown key is only a warning.
	if err != nil || regexp.MustCompile(`syncpoint-\S+\.service:`).Match(output) {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestSystemdCommitsATransfer(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.startPostgres("localhost:5432", "deploy/bank/databases.sql", "--max_prepared_transactions=100")
	s.start(serviceOf(coordinatorUnit, ""))
	s.start(serviceOf(agentUnit, "bank-a"))
	s.start(serviceOf(agentUnit, "bank-b"))
	s.transfers("localhost", "http://127.0.0.1:8080", "")
	s.stop()
}

// serviceOf reads a unit, with the files that docs/deployment.md installs beside it.
func serviceOf(unit, instance string) workload {
	w := workload{host: "localhost"}
	if instance != "" {
		w.files = map[string]string{"/etc/syncpoint/" + instance + ".yaml": read("deploy/bank/agent.yaml")}
	}
	for line := range strings.Lines(strings.ReplaceAll(read("deploy/systemd/"+unit), "%i", instance)) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), "="); key {
		case "ExecStart":
			w.command = strings.Fields(value)
		case "Environment":
			w.env = append(w.env, value)
		case "EnvironmentFile":
			variables := read(strings.Replace(value, "/etc/syncpoint", "deploy/systemd", 1))
			w.env = append(w.env, regexp.MustCompile(`(?m)^\w+=.*`).FindAllString(variables, -1)...)
		case "StateDirectory":
			w.folders = append(w.folders, "/var/lib/"+value)
		}
	}
	for _, variable := range w.env {
		if address, ok := strings.CutPrefix(variable, "SYNCPOINT_HTTP="); ok {
			w.probes = []string{"http://" + address + "/healthz", "http://" + address + "/readyz"}
		}
	}
	return w
}
