package sqlite

import (
	"context"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

const createTables = `
CREATE TABLE IF NOT EXISTS syncpoint_markers (
	owner   TEXT NOT NULL,
	journal TEXT NOT NULL,
	shard   INTEGER NOT NULL,
	attempt TEXT NOT NULL,
	branch  TEXT NOT NULL,
	state   TEXT NOT NULL,
	detail  BLOB,
	PRIMARY KEY (owner, journal, shard, attempt, branch)
);
CREATE INDEX IF NOT EXISTS syncpoint_markers_open ON syncpoint_markers (owner, state)
	WHERE state IN ` + sqlstore.OpenStates + `;
CREATE TABLE IF NOT EXISTS syncpoint_watermarks (
	owner   TEXT NOT NULL,
	journal TEXT NOT NULL,
	shard   INTEGER NOT NULL,
	attempt TEXT NOT NULL,
	epoch   TEXT NOT NULL,
	seq     INTEGER NOT NULL,
	PRIMARY KEY (owner, journal, shard)
);
CREATE TABLE IF NOT EXISTS syncpoint_format (version INTEGER PRIMARY KEY);
INSERT OR IGNORE INTO syncpoint_format VALUES (%d)`

// Schema returns the SQL that creates the resource's tables, for use in your own migrations. The SQL is
// safe to run twice.
func Schema() string { return strings.TrimSpace(fmt.Sprintf(createTables, sqlstore.Format)) + ";\n" }

// ensureTables takes the write lock only if a table is missing, so that a replica can
// open while another has a session.
func (s *store) ensureTables(ctx context.Context) error {
	if complete, err := checkTables(ctx, s.readers); err != nil || complete {
		return busyOnConflict(err)
	}
	return s.write(ctx, func(tx Tx) error {
		if complete, err := checkTables(ctx, tx); err != nil || complete {
			return err
		}
		_, err := tx.ExecContext(ctx, Schema())
		return err
	})
}

func checkTables(ctx context.Context, tx Tx) (complete bool, err error) {
	var hasFormat bool
	err = tx.QueryRowContext(ctx, `SELECT count(*) = 3, coalesce(max(name = 'syncpoint_format'), 0) FROM sqlite_schema
		WHERE name IN ('syncpoint_markers', 'syncpoint_watermarks', 'syncpoint_format')`).Scan(&complete, &hasFormat)
	if err != nil || !hasFormat {
		return false, err
	}
	var format int
	if err := tx.QueryRowContext(ctx, "SELECT coalesce(max(version), 0) FROM syncpoint_format").Scan(&format); err != nil {
		return false, err
	}
	return complete, sqlstore.CheckFormat(format)
}
