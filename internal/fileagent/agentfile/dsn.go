package agentfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// The drivers' own errors are dropped, since they quote the DSN, and a driver cannot hide the password in
// a DSN that it cannot parse.
var (
	errPostgresDSN = errors.New("the DSN cannot be read: write postgres://user:password@host:5432/database, " +
		"with special characters percent-encoded, or host=... dbname=..., and check its options")
	errMySQLDSN = errors.New("the DSN cannot be read: write mysql://user:password@host:3306/database, " +
		"with special characters percent-encoded, or user:password@tcp(host:3306)/database, and check its options")
)

// connectTimeout turns a host that drops packets into an error, which is logged and retried.
const connectTimeout = 10 * time.Second

// spillsPassword reports whether a special character has ended a URL's password early.
// The rest would pass for a host or a database, which errors show.
func spillsPassword(address string) bool {
	_, rest, _ := strings.Cut(address, "://")
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		return strings.Count(rest, "@") > 1
	}
	path, query, _ := strings.Cut(rest[end:], "?")
	firstOption, _, _ := strings.Cut(query, "=")
	return strings.Count(rest[:end], "@") > 1 || strings.Contains(path+firstOption, "@")
}

func postgresConfig(dsn string, sessions int32) (*pgxpool.Config, error) {
	isURL := strings.HasPrefix(dsn, "postgres://") || strings.HasPrefix(dsn, "postgresql://")
	if dsn == "" || isURL && spillsPassword(dsn) {
		return nil, errPostgresDSN
	}
	config, err := pgxpool.ParseConfig(dsn)
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("a file that the DSN names cannot be read: %w", file)
	}
	if err != nil {
		return nil, errPostgresDSN
	}
	for name := range config.ConnConfig.RuntimeParams {
		// A URL of another scheme is read as the name of a setting, which the server would echo.
		if strings.ContainsAny(name, ":/@") {
			return nil, errPostgresDSN
		}
	}
	// Arguments are UTF-8. Without this the server would take them for its own encoding.
	config.ConnConfig.RuntimeParams["client_encoding"] = "UTF8"
	if sessions > 0 || !strings.Contains(dsn, "pool_max_conns") {
		config.MaxConns = cmp.Or(sessions, defaultSessions)
	}
	config.ConnConfig.ConnectTimeout = cmp.Or(config.ConnConfig.ConnectTimeout, connectTimeout)
	if config.ConnConfig.DefaultQueryExecMode == pgx.QueryExecModeSimpleProtocol {
		// This mode suits the same proxies, and binds where the other interpolates.
		config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec
	}
	return config, nil
}

// mysqlDSN gives the driver's DSN for a DSN or a URL.
func mysqlDSN(address string) (string, error) {
	parse := gomysql.ParseDSN
	if strings.HasPrefix(address, "mysql://") || strings.HasPrefix(address, "mariadb://") {
		parse = parseMySQLURL
	}
	config, err := parse(address)
	if err != nil || !slices.Contains([]string{"tcp", "tcp4", "tcp6", "unix"}, config.Net) || strings.Contains(config.DBName, "@") {
		return "", errMySQLDSN
	}
	if config.DBName == "" {
		return "", errors.New("the DSN names no database: add /database after the address")
	}
	// Arguments are bound, a string is one statement, and times keep the server's text.
	config.InterpolateParams, config.MultiStatements, config.ParseTime = false, false, false
	config.Timeout = cmp.Or(config.Timeout, connectTimeout)
	// Arguments are UTF-8, whatever the DSN or the server takes for granted.
	if !strings.HasPrefix(config.Collation, "utf8mb4") {
		config.Collation = ""
	}
	err = config.Apply(gomysql.Charset("utf8mb4", config.Collation))
	return config.FormatDSN(), err
}

func parseMySQLURL(address string) (*gomysql.Config, error) {
	u, err := url.Parse(address)
	if err != nil || spillsPassword(address) {
		return nil, errMySQLDSN
	}
	host := net.JoinHostPort(cmp.Or(u.Hostname(), "127.0.0.1"), cmp.Or(u.Port(), "3306"))
	config, err := gomysql.ParseDSN("tcp(" + host + ")/?" + u.Query().Encode())
	if err != nil {
		return nil, err
	}
	config.User, config.DBName = u.User.Username(), strings.TrimPrefix(u.Path, "/")
	config.Passwd, _ = u.User.Password()
	return config, nil
}
