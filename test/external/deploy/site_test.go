// Package deploy_test validates the files in deploy/, and runs what they describe as processes on loopback.
package deploy_test

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestMain(m *testing.M) {
	// The programs are built from the product's own module, as the Dockerfile builds them.
	if err := os.Chdir("../../.."); err != nil {
		panic(err)
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func read(path string) string { return string(must(os.ReadFile(path))) }

// workload is a container or a unit, as its file describes it.
type workload struct {
	// host is the name by which others reach it.
	host         string
	command, env []string
	// files has the content of the files that it is given, by path, and folders the paths that it may write.
	files   map[string]string
	folders []string
	// probes are URLs that must come to answer 200.
	probes []string
}

// site stands in for the network and the file systems. Each HOST:PORT becomes a free loopback port, and each
// path of a workload one in a folder of its own. Nothing else is changed.
type site struct {
	t          *testing.T
	ctx        context.Context //nolint:containedctx // It bounds the test.
	deployment *proctest.Deployment
	programs   map[string]string
	addresses  map[string]string
	postgres   *url.URL
	workloads  []workload
	processes  []*proctest.Process
}

func newSite(t *testing.T) *site {
	commands, nats := proctest.CommandsFor(t), proctest.NATSFor(t)
	ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
	s := &site{
		t: t, ctx: ctx, deployment: must(proctest.NewDeployment(ctx, commands, t.TempDir())), addresses: map[string]string{},
		programs: map[string]string{"coord": commands.Coord, "agent": commands.Agent, "nats-server": nats.Server},
	}
	t.Cleanup(func() {
		cancel()
		s.deployment.Close()
		if t.Failed() {
			t.Log(s.deployment.Logs(15))
		}
	})
	return s
}

// startPostgres runs a script on a server that can prepare only if the options say so.
func (s *site) startPostgres(address, script string, options ...string) {
	dsn := dbtest.Private(s.t, dbtest.PostgresWithoutPrepare, options...).Database(s.t)
	if output, err := exec.CommandContext(s.ctx, "psql", "-X", "-v", "ON_ERROR_STOP=1", "-f", script, dsn).CombinedOutput(); err != nil {
		s.t.Fatalf("psql: %v\n%s", err, output)
	}
	s.postgres = must(url.Parse(dsn))
	s.addresses[address] = s.postgres.Host
}

var hostAndPort = regexp.MustCompile(`([a-z0-9][a-z0-9.-]*):(\d{4,5})\b`)

// localize replaces the addresses in a text of that host's.
func (s *site) localize(host, text string) string {
	return hostAndPort.ReplaceAllStringFunc(text, func(address string) string {
		if name, port, _ := strings.Cut(address, ":"); name == "0.0.0.0" || name == "127.0.0.1" {
			address = host + ":" + port
		}
		if s.addresses[address] == "" {
			s.addresses[address] = must(proctest.FreeAddress(s.ctx))
		}
		return s.addresses[address]
	})
}

func (s *site) start(w workload) {
	root, paths := s.t.TempDir(), w.folders
	for path := range w.files {
		paths = append(paths, path)
	}
	localize := func(texts ...string) (local []string) {
		for _, text := range texts {
			for _, path := range paths {
				text = regexp.MustCompile(`(^|[="])(`+regexp.QuoteMeta(path)+`)`).ReplaceAllString(text, "${1}"+root+"${2}")
			}
			local = append(local, s.localize(w.host, text))
		}
		return local
	}
	for path, content := range w.files {
		Succeeds(s.t, os.MkdirAll(filepath.Dir(root+path), 0o700))
		Succeeds(s.t, os.WriteFile(root+path, []byte(localize(content)[0]), 0o600))
	}
	for _, path := range regexp.MustCompile(`(?:=|store_dir: ")(/[\w/.-]+)`).FindAllStringSubmatch(fmt.Sprint(w.env, w.files), -1) {
		Equal(s.t, w.host+" is given "+path[1], localize(path[1])[0] != path[1], true)
	}
	command := localize(w.command...)
	command[0] = s.programs[filepath.Base(command[0])]
	process := s.deployment.Command(w.host, command...)
	Succeeds(s.t, process.Start(localize(w.env...)...))
	s.workloads, s.processes = append(s.workloads, w), append(s.processes, process)
}

// request sends to a host's port what a client of the URL would send, with the URL's own Host header.
func (s *site) request(host, method, target, token, body string) (string, error) {
	request := must(http.NewRequestWithContext(s.ctx, method, target, strings.NewReader(body)))
	request.URL.Host, request.Close = s.localize(host, "0.0.0.0:"+request.URL.Port()), true
	request.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s at %s: %s: %s", target, host, response.Status, answer)
	}
	return string(answer), err
}

func (s *site) awaitProbes() {
	for i, w := range s.workloads {
		Equal(s.t, w.host+" has probes", len(w.probes) > 0, true)
		for _, probe := range w.probes {
			Succeeds(s.t, proctest.Until(s.ctx, func() error {
				Equal(s.t, w.host+" runs", s.processes[i].Running(), true)
				_, err := s.request(w.host, http.MethodGet, probe, "", "")
				return err
			}))
		}
	}
}

// transfers commits the shipped transfer through a coordinator, and looks for the money in the databases.
func (s *site) transfers(host, base, token string) {
	s.awaitProbes()
	if token != "" {
		_, err := s.request(host, http.MethodGet, base+"/v1/agents", "", "")
		Equal(s.t, "a caller without the token is refused", strings.Contains(fmt.Sprint(err), "401 Unauthorized"), true)
	}
	answer, err := s.request(host, http.MethodPost, base+"/v1/transactions", token, read("deploy/bank/transfer.json"))
	Succeeds(s.t, err)
	Equal(s.t, "committed: "+answer, strings.Contains(answer, `"outcome":"committed"`), true)
	for database, want := range map[string]int{"bank_a": 70, "bank_b": 30} {
		s.postgres.Path = database
		db, balance := must(sql.Open("pgx", s.postgres.String())), 0
		Succeeds(s.t, db.QueryRowContext(s.ctx, "SELECT balance FROM accounts").Scan(&balance))
		Succeeds(s.t, db.Close())
		Equal(s.t, "the balance in "+database, balance, want)
	}
}

// stop ends the agents and then the coordinators, each of which must drain and exit with 0.
func (s *site) stop() {
	for _, program := range []string{"agent", "coord"} {
		for i, w := range s.workloads {
			if filepath.Base(w.command[0]) == program {
				Succeeds(s.t, s.processes[i].Terminate(s.ctx))
				s.readsAll(w)
			}
		}
	}
}

// readsAll finds a misspelt variable, which a program would ignore.
func (s *site) readsAll(w workload) {
	args := slices.Concat(w.command[1:], []string{"--help"})
	help := string(must(exec.CommandContext(s.ctx, s.programs[filepath.Base(w.command[0])], args...).Output()))
	for _, variable := range w.env {
		name, _, _ := strings.Cut(variable, "=")
		flag, ours := strings.CutPrefix(name, "SYNCPOINT_")
		if ours && name != "SYNCPOINT_HTTP_TOKEN" && name != "SYNCPOINT_HTTP_OPERATOR_TOKEN" {
			Equal(s.t, name+" has a flag", strings.Contains(help, " --"+strings.ToLower(strings.ReplaceAll(flag, "_", "-"))+" "), true)
		}
	}
}

// syncsEveryWrite asks the monitoring port of a NATS server.
func (s *site) syncsEveryWrite(host string) {
	varz := must(s.request(host, http.MethodGet, "http://"+host+":8222/varz", "", ""))
	Equal(s.t, host+" syncs every write, and asks for a login",
		strings.Contains(varz, `"sync_always": true`) && strings.Contains(varz, `"auth_required": true`), true)
}
