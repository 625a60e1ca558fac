package access

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// secret is in every password and token, so that any output can be searched for it.
const secret = "hunter2"

func passwordOf(user string) string { return secret + "_" + user }

func TestMain(m *testing.M) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "NATS_") || strings.HasPrefix(name, "OTEL_") {
			_ = os.Unsetenv(name)
		}
	}
	for _, user := range []string{"coordinator", "initiator", "operator", "bank-a", "bank-b", "follower"} {
		_ = os.Setenv(strings.ToUpper(strings.ReplaceAll(user, "-", "_"))+"_PASSWORD", passwordOf(user))
	}
	m.Run()
}

// program is a run of coord or agent. The test fails if its output has a secret.
type program struct {
	t      *testing.T
	log    string
	status func() int
}

var variable = regexp.MustCompile(`^[A-Z_]+=`)

// start takes words as a shell does: variables, the command, and its arguments.
func start(t *testing.T, words ...string) *program {
	t.Helper()
	built := proctest.CommandsFor(t)
	env := os.Environ()
	for ; variable.MatchString(words[0]); words = words[1:] {
		env = append(env, words[0])
	}
	p := &program{t: t, log: filepath.Join(t.TempDir(), "log")}
	log, err := os.Create(p.log)
	Succeeds(t, err)
	defer func() { _ = log.Close() }()
	cmd := exec.CommandContext(t.Context(), map[string]string{"coord": built.Coord, "agent": built.Agent}[words[0]], words[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = env, log, log
	Succeeds(t, cmd.Start())
	p.status = sync.OnceValue(func() int {
		defer context.AfterFunc(Context(t), func() { _ = cmd.Process.Kill() })()
		_ = cmd.Wait()
		return cmd.ProcessState.ExitCode()
	})
	t.Cleanup(func() {
		if p.status(); strings.Contains(p.output(), secret) {
			t.Errorf("a secret is in the output of %s:\n%s", words[0], p.output())
		}
	})
	return p
}

func (p *program) output() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

func (p *program) exits(status int, texts ...string) {
	p.t.Helper()
	if got := p.status(); got != status {
		p.t.Fatalf("exit status %d, want %d:\n%s", got, status, p.output())
	}
	for _, text := range texts {
		if !strings.Contains(p.output(), text) {
			p.t.Errorf("no %q in:\n%s", text, p.output())
		}
	}
}

type outputError string

func (e outputError) Error() string { return "the output is:\n" + string(e) }

// logs waits for the pattern, and gives its last group.
func (p *program) logs(pattern string) string {
	p.t.Helper()
	var match []string
	Succeeds(p.t, proctest.Until(Context(p.t), func() error {
		if match = regexp.MustCompile(pattern).FindStringSubmatch(p.output()); match == nil {
			return outputError(p.output())
		}
		return nil
	}))
	return match[len(match)-1]
}

// serve starts a coordinator with an embedded NATS, and gives --nats with its URL.
func serve(t *testing.T, words ...string) string {
	t.Helper()
	p := start(t, append(words, "--data", t.TempDir(), "--listen", "127.0.0.1:0")...)
	p.logs("msg=ready")
	return "--nats=" + p.logs(`serving NATS" url=(\S+)`)
}

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	Succeeds(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// agentFile describes an agent on a new SQLite file, with more keys.
func agentFile(t *testing.T, name, more string) string {
	t.Helper()
	return write(t, "name: "+name+"\nsqlite: "+write(t, "")+"\noperations: {ping: {sql: SELECT 1}}\n"+more)
}
