package dbtest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Its server connections take turns, so that state that a client leaves on one is soon missed.
const poolerSettings = `[databases]
* = host=127.0.0.1 port=%d user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
default_pool_size = 20
max_client_conn = 500
`

// PooledDatabase makes a database on a private PostgreSQL server, and gives its DSN through a
// PgBouncer in transaction mode. A server has one such database.
func (s *Server) PooledDatabase(t testing.TB) (dsn string) {
	t.Helper()
	direct, settings := s.Database(t), filepath.Join(s.dir, "pgbouncer.ini")
	path, err := findProgram("pgbouncer", "/usr/sbin")
	mustHaveStarted(t, err)
	mustHaveStarted(t, onFreePort(t.Context(), func(port int) error {
		dsn = strings.Replace(direct, fmt.Sprintf(":%d/", s.port), fmt.Sprintf(":%d/", port), 1)
		content := fmt.Appendf(nil, poolerSettings, s.port, port)
		if err := errors.Join(os.WriteFile(settings, content, 0o600), s.account.own(settings)); err != nil {
			return err
		}
		pooler := program{args: []string{path, settings}, ready: "process up", quit: syscall.SIGKILL}
		s.pooler, err = launch(t.Context(), s.account, s.dir, pooler)
		return err
	}))
	return dsn
}
