package dbtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

const (
	requireVariable = "SYNCPOINT_REQUIRE_SERVICES"
	startTimeout    = 2 * time.Minute
)

var (
	sharedMu sync.Mutex
	shared   = map[Kind]*sharedServer{}
)

func sharedOf(kind Kind) *sharedServer {
	sharedMu.Lock()
	defer sharedMu.Unlock()
	if shared[kind] == nil {
		shared[kind] = new(sharedServer)
	}
	return shared[kind]
}

type sharedServer struct {
	once   sync.Once
	server *Server
	err    error
}

// Main runs the tests, stops the shared servers, and fails if a goroutine is left. It is the body of TestMain.
func Main(m *testing.M, options ...goleak.Option) { goleak.VerifyTestMain(stopping{m}, options...) }

type stopping struct{ *testing.M }

func (s stopping) Run() int {
	defer StopShared()
	return s.M.Run()
}

// StopShared stops the servers that [Database] started, for a TestMain that has
// more to do than [Main].
func StopShared() {
	sharedMu.Lock()
	defer sharedMu.Unlock()
	for kind, s := range shared {
		delete(shared, kind)
		if s.server != nil {
			if err := s.server.Stop(); err != nil {
				fmt.Fprintf(os.Stderr, "stop %s: %v\n", kind, err)
			}
		}
	}
}

// Database returns the DSN of an empty database on the shared server of a kind,
// which it starts when first asked.
func Database(t testing.TB, kind Kind) string {
	t.Helper()
	proctest.SkipIfShort(t)
	s := sharedOf(kind)
	s.once.Do(func() {
		var options []string
		if kind != MariaDB {
			// Autovacuum would keep visiting the hundreds of databases whose tests are over.
			options = []string{"--autovacuum=off"}
		}
		s.server, s.err = startForTest(kind, options...)
	})
	mustHaveStarted(t, s.err)
	return s.server.Database(t)
}

// Private starts a server for one test, with the options on its command line, and stops it when the test ends.
func Private(t testing.TB, kind Kind, options ...string) *Server {
	t.Helper()
	proctest.SkipIfShort(t)
	server, err := startForTest(kind, options...)
	mustHaveStarted(t, err)
	t.Cleanup(func() {
		if err := server.Stop(); err != nil {
			t.Error(err)
		}
	})
	return server
}

// Database is [Server.NewDatabase] for a test.
func (s *Server) Database(t testing.TB) string {
	t.Helper()
	dsn, err := s.NewDatabase(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return dsn
}

func startForTest(kind Kind, options ...string) (*Server, error) {
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	return Start(ctx, Config{Kind: kind, Options: options})
}

// Missing ends a test that lacks a program as one that lacks its database server ends: with a
// skip that shows, or a failure where services are required.
func Missing(t testing.TB, what string) {
	t.Helper()
	proctest.SkipIfShort(t)
	if os.Getenv(requireVariable) == "1" {
		t.Fatalf("%s is not installed", what)
	}
	message := fmt.Sprintf("SKIPPED: %s is not installed. Run `make test`, or set %s=1 to make this a failure.", what, requireVariable)
	announce(message)
	t.Skip(message)
}

func mustHaveStarted(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, ErrNotInstalled) && os.Getenv(requireVariable) != "1" {
		message := fmt.Sprintf("SKIPPED: %v. Install it, or set %s=1 to make this a failure.", err, requireVariable)
		announce(message)
		t.Skip(message)
	}
	if err != nil {
		t.Fatal(err)
	}
}

var announced sync.Map

// announce shows a message once. It prefers the terminal, because `go test ./...`
// hides all output of a package that passes.
func announce(message string) {
	if _, repeated := announced.LoadOrStore(message, true); repeated {
		return
	}
	out := os.Stderr
	if terminal, err := openPastGoTest(); err == nil {
		defer func() { _ = terminal.Close() }()
		out = terminal
	}
	_, _ = fmt.Fprintln(out, message)
}

// openPastGoTest opens the go command's standard error if that is a pipe, as in CI, and
// otherwise the terminal. A file would not do: the go command would overwrite it.
func openPastGoTest() (*os.File, error) {
	path, parent := "/dev/tty", fmt.Sprintf("/proc/%d/", os.Getppid())
	name, _ := os.ReadFile(parent + "comm")
	if info, err := os.Stat(parent + "fd/2"); err == nil && info.Mode()&os.ModeNamedPipe != 0 && string(name) == "go\n" {
		path = parent + "fd/2"
	}
	return os.OpenFile(path, os.O_WRONLY, 0)
}
