package dbtest

import (
	"fmt"
	"path/filepath"
	"strconv"
	"syscall"

	_ "github.com/go-sql-driver/mysql" // Registers the driver "mysql".
)

type mariadb struct {
	Config
	installer, server string
}

func findMariaDB(config Config) (engine, error) {
	if IsMySQL() {
		return findMySQL(config)
	}
	installer, err := findProgram("mariadb-install-db")
	if err != nil {
		return nil, err
	}
	server, err := findProgram("mariadbd", "/usr/sbin", "/usr/libexec")
	return mariadb{config, installer, server}, err
}

// storage has the options on which the installer and the server must agree. MySQL 9 no longer knows the loose one.
func (mariadb) storage(dir string) []string {
	return []string{"--no-defaults", "--datadir=" + filepath.Join(dir, "data"), "--tmpdir=" + dir, "--loose-innodb-log-file-size=32M"}
}

func (m mariadb) install(dir string) []string {
	args := append([]string{m.installer}, m.storage(dir)...)
	return append(args, "--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve")
}

func (m mariadb) serve(dir string, port int) program {
	flush := "2" // Written at each commit, but not synced.
	if m.Fsync {
		flush = "1"
	}
	args := append([]string{m.server}, m.storage(dir)...)
	return program{
		args: append(args,
			"--bind-address=127.0.0.1", "--port="+strconv.Itoa(port), "--socket=socket", "--skip-name-resolve",
			"--character-set-server=utf8mb4", "--max-connections="+strconv.Itoa(capacity),
			"--innodb-flush-log-at-trx-commit="+flush,
		),
		ready: "ready for connections",
		quit:  syscall.SIGKILL,
	}
}

func (mariadb) dsn(port int, database string) string {
	return fmt.Sprintf("root@tcp(127.0.0.1:%d)/%s", port, database)
}
