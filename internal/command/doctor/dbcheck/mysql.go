package dbcheck

import (
	"context"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/mysqlerr"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

type mysql struct{ *exam }

// The server's error numbers.
const (
	tableDenied  = 1142
	columnDenied = 1143
	noSuchTable  = 1146
)

func (m mysql) version(ctx context.Context) (name string, tooOld, err error) {
	err = m.db.QueryRowContext(ctx, "SELECT VERSION()").Scan(&name)
	return "version " + name, sqlstore.CheckMySQLVersion(name), err
}

func (m mysql) checkSettings(ctx context.Context) error {
	var flush, syncBinlog int
	var binlog bool
	row := m.db.QueryRowContext(ctx, "SELECT @@innodb_flush_log_at_trx_commit, @@log_bin, @@sync_binlog")
	if err := row.Scan(&flush, &binlog, &syncBinlog); err != nil {
		return err
	}
	// MariaDB's 3 syncs more often than 1.
	switch {
	case flush != 1 && flush != 3:
		m.Fail("durability",
			fmt.Sprintf("innodb_flush_log_at_trx_commit is %d, so a power cut can lose a prepared or committed branch", flush),
			"SET GLOBAL innodb_flush_log_at_trx_commit = 1, and put that in the server's option file")
	case binlog && syncBinlog != 1:
		m.Fail("durability",
			fmt.Sprintf("sync_binlog is %d, and recovery rolls back the commits that a power cut takes from the binary log", syncBinlog),
			"SET GLOBAL sync_binlog = 1, and put that in the server's option file")
	default:
		m.Okf("durability", "innodb_flush_log_at_trx_commit is %d", flush)
	}
	return m.checkLog(ctx)
}

func (m mysql) checkLog(ctx context.Context) error {
	var version, database string
	var readOnly bool
	format, err := sqlstore.MySQLLogFormat(ctx, m.db)
	if err == nil {
		err = m.db.QueryRowContext(ctx, "SELECT VERSION(), DATABASE(), CAST(@@read_only AS CHAR) NOT IN ('0', 'OFF')").
			Scan(&version, &database, &readOnly)
	}
	if err != nil {
		return err
	}
	m.engines = &sqlstore.Engines{DB: m.db, Schema: database}
	switch canPrepare, err := sqlstore.CheckMySQLLog(version, format); {
	case err != nil:
		m.Fail("binary_log", "binlog_format is "+format+", with which the agent does not start",
			"SET GLOBAL binlog_format = 'ROW', and put that in the server's option file")
	case !canPrepare:
		m.Warn("prepare", "XA is not crash-safe with a binary log before MySQL 8.0.30, "+
			"so this agent can only be a last agent, serve steps, or use confirm and cancel", "upgrade the server")
	}
	if readOnly {
		m.Fail("database", "the server is read-only, as a replica is", "give the agent the primary's address")
	}
	return nil
}

// probes need one right each. The server checks it when it prepares them, roles included.
var probes = map[string]string{
	"SELECT": "SELECT * FROM %s",
	"INSERT": "INSERT INTO %s (shard) VALUES (0)",
	"UPDATE": "UPDATE %s SET shard = 0",
	"DELETE": "DELETE FROM %s",
}

func (m mysql) checkTables(ctx context.Context) (bool, error) {
	var user string
	if err := m.db.QueryRowContext(ctx, "SELECT CURRENT_USER()").Scan(&user); err != nil {
		return false, err
	}
	user = "'" + strings.Replace(user, "@", "'@'", 1) + "'"
	var grants []string
	absent := false
	for _, need := range needs {
		lacking, missing, err := m.lacks(ctx, need.table, need.rights)
		if err != nil {
			return false, err
		}
		absent = absent || missing
		if len(lacking) > 0 {
			grants = append(grants, fmt.Sprintf("GRANT %s ON %s TO %s", strings.Join(lacking, ", "), need.table, user))
		}
	}
	switch {
	case len(grants) > 0:
		m.Fail("markers", user+" lacks rights on the marker tables",
			strings.Join(grants, "; ")+" (with CREATE, for a table that is not there yet)")
	case absent:
		m.Okf("markers", tablesToCome)
	default:
		m.Okf("markers", tablesUsable)
	}
	return len(grants) == 0 && !absent, nil
}

func (m mysql) lacks(ctx context.Context, table string, rights []string) (lacking []string, missing bool, err error) {
	for _, right := range rights {
		switch err := prepare(ctx, m.db, fmt.Sprintf(probes[right], table)); mysqlerr.Number(err) {
		case tableDenied, columnDenied:
			lacking = append(lacking, right)
		case noSuchTable:
			missing = true
		default:
			if err != nil {
				return nil, false, err
			}
		}
	}
	if missing && mysqlerr.Number(prepare(ctx, m.db, "CREATE TABLE "+table+" (shard INT)")) == tableDenied {
		lacking = append(lacking, "CREATE")
	}
	return lacking, missing, nil
}

func (m mysql) parse(ctx context.Context, statement sqltext.Statement) error {
	err := prepare(ctx, m.db, withQuestionMarks(statement))
	if mysqlerr.Number(err) == mysqlerr.NotPreparable && len(statement.Parameters) == 0 {
		// It has parsed, and without parameters the agent sends it as text.
		err = nil
	}
	if err == nil && m.engines != nil {
		_, err = m.engines.Check(ctx, withQuestionMarks(statement))
	}
	return err
}
