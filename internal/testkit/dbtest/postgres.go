package dbtest

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strconv"
	"syscall"

	_ "github.com/jackc/pgx/v5/stdlib" // Registers the driver "pgx".
)

type postgres struct {
	Config
	bin string
}

func findPostgres(config Config) (engine, error) {
	initdb, err := findProgram("initdb",
		"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql*/bin", "/usr/local/opt/postgresql*/bin")
	if err != nil {
		return nil, err
	}
	// The server must be of the same release, so it is taken from beside initdb.
	initdb, err = filepath.EvalSymlinks(initdb)
	return postgres{config, filepath.Dir(initdb)}, err
}

func (p postgres) install(dir string) []string {
	return []string{
		filepath.Join(p.bin, "initdb"), "--pgdata", filepath.Join(dir, "data"),
		"--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync",
	}
}

func (p postgres) serve(dir string, port int) program {
	prepared := capacity
	if p.Kind == PostgresWithoutPrepare {
		prepared = 0
	}
	return program{
		args: []string{
			filepath.Join(p.bin, "postgres"), "-D", filepath.Join(dir, "data"), "-p", strconv.Itoa(port),
			"--listen_addresses=127.0.0.1", "--unix_socket_directories=",
			"--max_connections=" + strconv.Itoa(capacity),
			"--max_prepared_transactions=" + strconv.Itoa(prepared),
			"--fsync=" + strconv.FormatBool(p.Fsync),
		},
		// A standby goes on with "read-only connections".
		ready: "database system is ready to accept",
		// Unlike SIGKILL, this lets the server give back its shared memory.
		quit: syscall.SIGQUIT,
	}
}

func (postgres) dsn(port int, database string) string {
	return fmt.Sprintf("postgres://postgres@127.0.0.1:%d/%s?sslmode=disable", port, cmp.Or(database, "postgres"))
}
