package agentfile

import (
	"cmp"
	"database/sql"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// Inspect opens the file's database for looking at, and gives the number of sessions that the
// agent would use. It makes no file and no table. The resource must be a database.
func (f *File) Inspect() (db *sql.DB, sessions int, err error) {
	switch f.Resource {
	case "postgres":
		config, err := postgresConfig(f.address, f.sessions)
		if err != nil {
			return nil, 0, err
		}
		// A pooler in between would keep no prepared statement.
		config.ConnConfig.DefaultQueryExecMode, config.ConnConfig.DescriptionCacheCapacity = pgx.QueryExecModeCacheDescribe, 64
		return stdlib.OpenDB(*config.ConnConfig), int(config.MaxConns), nil
	case "mysql":
		dsn, err := mysqlDSN(f.address)
		if err != nil {
			return nil, 0, err
		}
		db, err = sql.Open("mysql", dsn)
		return db, int(cmp.Or(f.sessions, defaultSessions)), err
	case "sqlite":
		db, err = inspectSQLite(f.address)
		return db, 1, err
	}
	return nil, 0, fmt.Errorf("%s is not a database", f.Resource)
}

func inspectSQLite(path string) (*sql.DB, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// SQLite itself would fall back to reading a file that may not be written.
	file, err := os.OpenFile(absolute, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	if err := file.Close(); err != nil {
		return nil, err
	}
	uri := url.URL{
		Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(absolute), "/"),
		RawQuery: "mode=rw&_pragma=query_only(ON)&_pragma=busy_timeout(5000)&_pragma=foreign_keys(ON)",
	}
	return sql.Open("sqlite", uri.String())
}
