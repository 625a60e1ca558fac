package postgres

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// The collation "C" sorts attempts by their bytes, as the coordinator does.
const createTables = `
CREATE TABLE IF NOT EXISTS %[1]ssyncpoint_markers (
	owner   text COLLATE "C",
	journal text COLLATE "C",
	shard   integer,
	attempt text COLLATE "C",
	branch  text COLLATE "C",
	state   text NOT NULL,
	detail  bytea,
	PRIMARY KEY (owner, journal, shard, attempt, branch)
);
CREATE INDEX IF NOT EXISTS syncpoint_markers_open ON %[1]ssyncpoint_markers (owner)
	WHERE state IN ` + sqlstore.OpenStates + `;
CREATE TABLE IF NOT EXISTS %[1]ssyncpoint_watermarks (
	owner   text COLLATE "C",
	journal text COLLATE "C",
	shard   integer,
	attempt text COLLATE "C" NOT NULL,
	epoch   text NOT NULL,
	seq     bigint NOT NULL,
	PRIMARY KEY (owner, journal, shard)
);
CREATE TABLE IF NOT EXISTS %[1]ssyncpoint_format (version integer PRIMARY KEY);
INSERT INTO %[1]ssyncpoint_format VALUES (%[2]d) ON CONFLICT DO NOTHING`

// Schema returns the SQL that creates the resource's tables in the current schema, for use in your own
// migrations. The SQL is safe to run twice. Once the tables exist, an agent needs no right to create
// anything.
func Schema() string {
	return strings.TrimSpace(fmt.Sprintf(createTables, "", sqlstore.Format)) + ";\n"
}

// findTables gives the tables' schema, whether the format is stored there, and
// whether the other tables are.
const findTables = `
WITH home AS (
	SELECT coalesce(
		(SELECT nspname FROM pg_namespace n JOIN pg_class c ON c.relnamespace = n.oid
			WHERE c.oid = to_regclass('syncpoint_format')),
		current_schema(), 'public') AS name)
SELECT name, to_regclass('syncpoint_format') IS NOT NULL,
	to_regclass('syncpoint_markers') IS NOT NULL AND to_regclass('syncpoint_watermarks') IS NOT NULL
FROM home`

// ensureTables returns the quoted name of the schema that has the tables.
func ensureTables(ctx context.Context, send link) (schema string, err error) {
	// IF NOT EXISTS alone fails when two replicas run it at once.
	err = send(ctx, ask(fmt.Sprintf("%s; SET LOCAL lock_timeout = %d; SELECT pg_advisory_xact_lock(%d)",
		beginCurrent.sql, sqlstore.OpenWait.Milliseconds(), lockNumber("syncpoint tables"))))
	if err != nil {
		return "", err
	}
	var hasFormat, hasRest bool
	if err := send(ctx, ask(findTables).into(&schema, &hasFormat, &hasRest)); err != nil {
		return "", err
	}
	schema = pgx.Identifier{schema}.Sanitize()
	if hasFormat {
		var format int
		if err := send(ctx, ask("SELECT coalesce(max(version), 0) FROM "+schema+".syncpoint_format").into(&format)); err != nil {
			return "", err
		}
		if err := sqlstore.CheckFormat(format); err != nil {
			return "", err
		}
		if hasRest {
			return schema, checkLogged(ctx, send)
		}
	}
	if err := send(ctx, ask(fmt.Sprintf(createTables, schema+".", sqlstore.Format))); err != nil {
		return "", fmt.Errorf("create the syncpoint tables, which needs CREATE on schema %s once, "+
			"or a migration with the SQL of `agent schema`: %w", schema, err)
	}
	return schema, send(ctx, commitWork)
}

// checkLogged refuses tables that a crash or a failover would empty.
func checkLogged(ctx context.Context, send link) error {
	var name string
	err := send(ctx, ask(`SELECT coalesce(min(relname), '') FROM pg_class
		WHERE oid IN (to_regclass('syncpoint_markers'), to_regclass('syncpoint_watermarks')) AND relpersistence <> 'p'`).into(&name))
	if name != "" {
		return fmt.Errorf("%w: a crash would empty the table %s: run ALTER TABLE %[2]s SET LOGGED", resource.ErrIncompatible, name)
	}
	return err
}
