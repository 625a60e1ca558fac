// Package dbtest runs private PostgreSQL and MariaDB servers, each on a free
// loopback port and in a temporary directory.
//
// Most tests call [Database], which hands out a fresh database on a server that
// the test binary shares, and stop those servers with [Main]:
//
//	func TestMain(m *testing.M) { dbtest.Main(m) }
//
// A test that kills its server calls [Private]. Other programs call [Start].
//
// A test is skipped when the server is not installed, unless the environment has
// SYNCPOINT_REQUIRE_SERVICES=1, which makes it fail. Under `go test -short` it is always skipped.
package dbtest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// Kind is a kind of server.
type Kind string

// The values of [Kind].
const (
	Postgres Kind = "PostgreSQL"
	// PostgresWithoutPrepare has max_prepared_transactions at its default of zero.
	PostgresWithoutPrepare Kind = "PostgreSQL without prepared transactions"
	MariaDB                Kind = "MariaDB"
)

// Driver is the name under which database/sql opens the DSNs of this kind.
func (k Kind) Driver() string {
	if k == MariaDB {
		return "mysql"
	}
	return "pgx"
}

// ErrNotInstalled says that a server's programs were not found.
var ErrNotInstalled = errors.New("the server is not installed")

// Config describes a server.
type Config struct {
	Kind Kind
	// Fsync makes commits wait for the disk, as a measurement needs. Without it
	// they still survive [Server.Kill].
	Fsync bool
	// Options are added to the server's command line, where they outrank the defaults.
	Options []string
}

// capacity is the limit on connections and on prepared transactions.
const capacity = 500

// engine is what differs between the kinds of server.
type engine interface {
	// install is the command that fills a new data directory under dir.
	install(dir string) []string
	serve(dir string, port int) program
	// dsn names a database, or with an empty name, the administrator's.
	dsn(port int, database string) string
}

// Server is a database server that this process owns.
type Server struct {
	kind      Kind
	options   []string
	engine    engine
	account   *account
	dir       string
	port      int
	databases atomic.Int64

	mu      sync.Mutex
	running *process
	// standby is set by AddStandby, and pooler by Pool.
	standby *Server
	pooler  *process
}

// Start makes a server and returns when it accepts connections. The server
// outlives ctx. On Linux it dies with this process.
func Start(ctx context.Context, config Config) (*Server, error) {
	s := &Server{kind: config.Kind, options: config.Options}
	var err error
	switch config.Kind {
	case Postgres, PostgresWithoutPrepare:
		s.engine, err = findPostgres(config)
	case MariaDB:
		s.engine, err = findMariaDB(config)
	default:
		err = errors.New("no such kind of server")
	}
	if err == nil {
		err = s.create(ctx, s.engine.install)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start %s: %w", config.Kind, err), s.Stop())
	}
	return s, nil
}

// create fills a new directory with the command that install gives, and starts the server on it.
func (s *Server) create(ctx context.Context, install func(dir string) []string) (err error) {
	if s.account, err = serverAccount(); err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp("", "syncpoint-db-"); err != nil {
		return err
	}
	if err = s.account.own(s.dir); err != nil {
		return err
	}
	if err = runToEnd(ctx, s.account, s.dir, install(s.dir)); err != nil {
		return err
	}
	return onFreePort(ctx, func(port int) error {
		s.port = port
		return s.Restart(ctx)
	})
}

// onFreePort tries again, as another process can take the port between the choice and the bind.
func onFreePort(ctx context.Context, start func(port int) error) (err error) {
	for range 3 {
		var port int
		if port, err = freePort(ctx); err != nil {
			return err
		}
		if err = start(port); err == nil || ctx.Err() != nil {
			break
		}
	}
	return err
}

func freePort(ctx context.Context) (int, error) {
	address, err := proctest.FreeAddress(ctx)
	if err != nil {
		return 0, err
	}
	return int(netip.MustParseAddrPort(address).Port()), nil
}

// NewDatabase makes an empty database and returns its DSN, which has an
// administrator's rights and stays valid across restarts.
func (s *Server) NewDatabase(ctx context.Context) (string, error) {
	name := fmt.Sprintf("test_%d", s.databases.Add(1))
	return s.engine.dsn(s.port, name), s.administer(ctx, "CREATE DATABASE "+name+s.cheapestCopy())
}

// cheapestCopy returns the clause that makes PostgreSQL copy a template's files. From release 15 on, it
// otherwise writes each page to its log, which takes several times as long.
func (s *Server) cheapestCopy() string {
	version, _ := os.ReadFile(filepath.Join(s.dir, "data", "PG_VERSION")) // Other servers have no such file.
	if major, _ := strconv.Atoi(strings.TrimSpace(string(version))); major >= 15 {
		return " STRATEGY FILE_COPY"
	}
	return ""
}

// administer runs statements as the administrator.
func (s *Server) administer(ctx context.Context, statements ...string) error {
	db, err := sql.Open(s.kind.Driver(), s.engine.dsn(s.port, ""))
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	for _, statement := range statements {
		if _, err := db.ExecContext(ctx, statement); err != nil {
			return fmt.Errorf("%s on %s: %w", statement, s.kind, err)
		}
	}
	return nil
}

// Kill ends the server as kill -9 does, and returns when it is gone.
func (s *Server) Kill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running.kill()
	s.running = nil
}

// Restart kills the server if it runs, starts it on the same port and data, and
// returns when it has recovered. The options are added to its command line for good.
func (s *Server) Restart(ctx context.Context, options ...string) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running.kill()
	s.options = slices.Concat(s.options, options)
	server := s.engine.serve(s.dir, s.port)
	server.args = append(server.args, s.options...)
	s.running, err = launch(ctx, s.account, s.dir, server)
	return err
}

// Stop ends the server and removes its data.
func (s *Server) Stop() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pooler.quit()
	s.running.quit()
	s.running, s.pooler = nil, nil
	if s.standby != nil {
		return errors.Join(s.standby.Stop(), os.RemoveAll(s.dir))
	}
	return os.RemoveAll(s.dir)
}
