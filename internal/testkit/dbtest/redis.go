package dbtest

import (
	"context"
	"strconv"
	"syscall"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// RedisServer is a Redis server that one test owns.
type RedisServer struct{ server *Server }

// redis is the path of redis-server.
type redis string

// install only shows that the program runs, as Redis fills its own directory.
func (r redis) install(string) []string { return []string{string(r), "--version"} }

func (r redis) serve(dir string, port int) program {
	return program{
		args: []string{
			string(r), "--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--dir", dir,
			"--save", "", "--appendonly", "yes", "--appendfsync", "always",
		},
		ready: "Ready to accept connections", quit: syscall.SIGKILL,
	}
}

func (redis) dsn(port int, _ string) string { return "127.0.0.1:" + strconv.Itoa(port) }

// Redis starts a server that syncs every commit, with the options on its command line, and stops
// it when the test ends.
func Redis(t testing.TB, options ...string) *RedisServer {
	t.Helper()
	proctest.SkipIfShort(t)
	path, err := findProgram("redis-server")
	mustHaveStarted(t, err)
	s := &Server{kind: "Redis", options: options, engine: redis(path)}
	t.Cleanup(func() {
		s.Kill() // Stop alone would wait for a child that rewrites the log.
		if err := s.Stop(); err != nil {
			t.Error(err)
		}
	})
	ctx, cancel := context.WithTimeout(t.Context(), startTimeout)
	defer cancel()
	mustHaveStarted(t, s.create(ctx, s.engine.install))
	return &RedisServer{s}
}

// Addr is the server's host and port, which stay the same across restarts.
func (r *RedisServer) Addr() string { return r.server.engine.dsn(r.server.port, "") }

// Restart is [Server.Restart]: it kills the server as kill -9 does, and starts it on the same data.
func (r *RedisServer) Restart(t testing.TB, options ...string) {
	t.Helper()
	if err := r.server.Restart(t.Context(), options...); err != nil {
		t.Fatal(err)
	}
}
