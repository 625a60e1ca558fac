package dbtest

import (
	"os"
	"path/filepath"
	"testing"
)

// mysqlVariable has the path of a mysqld. With it, every server of the kind [MariaDB] is MySQL instead.
const mysqlVariable = "SYNCPOINT_TEST_MYSQLD"

// IsMySQL reports whether MySQL runs in place of MariaDB.
func IsMySQL() bool { return os.Getenv(mysqlVariable) != "" }

// MariaDBOrMySQL gives the text for the one that runs.
func MariaDBOrMySQL(mariadb, mysql string) string {
	if IsMySQL() {
		return mysql
	}
	return mariadb
}

// GrantRecovery gives a statement that lets the account run XA RECOVER, which MariaDB lets all do.
func GrantRecovery(account string) string {
	return "GRANT " + MariaDBOrMySQL("USAGE", "XA_RECOVER_ADMIN") + " ON *.* TO " + account
}

// TemporaryTablesInXA gives the end of a DSN with which a branch may use temporary tables.
func TemporaryTablesInXA() string { return MariaDBOrMySQL("", "?xa_detach_on_prepare=OFF") }

// NotOnMySQL skips a test of what only MariaDB has, if MySQL runs in its place.
func NotOnMySQL(t testing.TB, why string) {
	t.Helper()
	if IsMySQL() {
		t.Skip("not on MySQL: " + why)
	}
}

// mysql keeps its binary log on, as MySQL does unless it is told otherwise.
type mysql struct{ mariadb }

func findMySQL(config Config) (engine, error) {
	server, err := findProgram(os.Getenv(mysqlVariable))
	return mysql{mariadb{config, server, server}}, err
}

func (m mysql) install(dir string) []string {
	// The server names the file in its error if it is missing.
	accounts := filepath.Join(dir, "accounts.sql")
	const statements = "CREATE USER root@'127.0.0.1';\nGRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION;\n"
	_ = os.WriteFile(accounts, []byte(statements), 0o644) //nolint:gosec // The server's user reads it.
	return append(append([]string{m.installer}, m.storage(dir)...), "--initialize-insecure", "--init-file="+accounts)
}

func (m mysql) serve(dir string, port int) program {
	server := m.mariadb.serve(dir, port)
	server.args = append(server.args, "--mysqlx=OFF", "--log-bin-trust-function-creators")
	return server
}
