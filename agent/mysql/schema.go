package mysql

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// createTables stores the format last, as the sign that the rest is there. The
// columns are binary, so that names which differ in case stay apart.
var createTables = []string{
	`CREATE TABLE IF NOT EXISTS syncpoint_markers (
		owner   VARBINARY(129) NOT NULL,
		journal VARBINARY(16) NOT NULL,
		shard   SMALLINT NOT NULL,
		attempt VARBINARY(36) NOT NULL,
		branch  VARBINARY(20) NOT NULL,
		state   VARBINARY(16) NOT NULL,
		holder  VARBINARY(64),
		peers   MEDIUMBLOB,
		detail  MEDIUMBLOB,
		PRIMARY KEY (owner, journal, shard, attempt, branch),
		KEY syncpoint_markers_open (state, owner)
	) ENGINE = InnoDB`,
	`CREATE TABLE IF NOT EXISTS syncpoint_watermarks (
		owner   VARBINARY(129) NOT NULL,
		journal VARBINARY(16) NOT NULL,
		shard   SMALLINT NOT NULL,
		attempt VARBINARY(36) NOT NULL,
		epoch   BLOB NOT NULL,
		seq     BIGINT NOT NULL,
		PRIMARY KEY (owner, journal, shard)
	) ENGINE = InnoDB`,
	"CREATE TABLE IF NOT EXISTS syncpoint_format (version INT NOT NULL PRIMARY KEY) ENGINE = InnoDB",
	"INSERT IGNORE INTO syncpoint_format VALUES (" + strconv.Itoa(sqlstore.Format) + ")",
}

// Schema returns the SQL that creates the resource's tables, for use in your own migrations. The SQL is
// safe to run twice. Once the tables exist, an agent needs no right to create anything.
func Schema() string {
	return strings.ReplaceAll(strings.Join(createTables, ";\n"), "\n\t", "\n") + ";\n"
}

func ensureTables(ctx context.Context, db *sql.DB) error {
	var tables int
	var hasFormat bool
	err := db.QueryRowContext(ctx, `SELECT COUNT(*), COALESCE(MAX(table_name = 'syncpoint_format'), 0)
		FROM information_schema.tables
		WHERE table_schema = DATABASE() AND table_name IN ('syncpoint_markers', 'syncpoint_watermarks', 'syncpoint_format')`).
		Scan(&tables, &hasFormat)
	if err != nil {
		return err
	}
	var format sql.Null[int]
	if hasFormat {
		if err := db.QueryRowContext(ctx, "SELECT MAX(version) FROM syncpoint_format").Scan(&format); err != nil {
			return err
		}
	}
	if format.Valid {
		if err := sqlstore.CheckFormat(format.V); err != nil || tables == 3 {
			return err
		}
	}
	for _, statement := range createTables {
		if _, err := db.ExecContext(ctx, statement); err != nil {
			return fmt.Errorf("create the syncpoint tables, which needs CREATE once, or a migration with the SQL of `agent schema`: %w",
				err)
		}
	}
	return nil
}
