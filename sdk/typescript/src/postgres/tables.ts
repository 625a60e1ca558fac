// The tables, names and locks here are those of the Go package agent/postgres, so that replicas in both languages can share a database.
import { createHash } from "node:crypto";
import pg from "pg";
import type { Connection } from "./connection.js";

const format = "1";
export const openStates = "('reserved', 'forced')";

const hash = (names: string[]) => createHash("sha256").update(names.join("\0")).digest();
export const digest = (...names: string[]) => hash(names).toString("hex", 0, 8);
export const lockNumber = (...names: string[]) => (hash(names).readBigUInt64BE() >> 1n).toString();

function createTables(schema: string): string[] {
  const journal = `owner text COLLATE "C", journal text COLLATE "C", shard integer`;
  return [
    `CREATE TABLE IF NOT EXISTS ${schema}.syncpoint_markers (${journal}, attempt text COLLATE "C", branch text COLLATE "C",
      state text NOT NULL, detail bytea, PRIMARY KEY (owner, journal, shard, attempt, branch))`,
    `CREATE INDEX IF NOT EXISTS syncpoint_markers_open ON ${schema}.syncpoint_markers (owner) WHERE state IN ${openStates}`,
    `CREATE TABLE IF NOT EXISTS ${schema}.syncpoint_watermarks (${journal}, attempt text COLLATE "C" NOT NULL,
      epoch text NOT NULL, seq bigint NOT NULL, PRIMARY KEY (owner, journal, shard))`,
    `CREATE TABLE IF NOT EXISTS ${schema}.syncpoint_format (version integer PRIMARY KEY)`,
    `INSERT INTO ${schema}.syncpoint_format VALUES (${format}) ON CONFLICT DO NOTHING`,
  ];
}

/** Finds or makes the tables, in a transaction that the caller has begun. It gives their database, and the quoted name of their schema. */
export async function ensureTables(connection: Connection): Promise<{ database: string; schema: string }> {
  const [, , found] = await connection.run(
    "SET LOCAL lock_timeout = 10000",
    // IF NOT EXISTS alone fails when two replicas run it at once.
    `SELECT pg_advisory_xact_lock(${lockNumber("syncpoint tables")})`,
    `SELECT current_database(), current_setting('server_version_num'),
      coalesce((SELECT nspname FROM pg_namespace n JOIN pg_class c ON c.relnamespace = n.oid ` +
        `WHERE c.oid = to_regclass('syncpoint_format')), current_schema(), 'public'),
      to_regclass('syncpoint_format') IS NOT NULL, count(*), coalesce(min(relname) FILTER (WHERE relpersistence <> 'p'), '')
      FROM pg_class WHERE oid IN (to_regclass('syncpoint_markers'), to_regclass('syncpoint_watermarks'))`);
  const [database = "", version, name = "", hasFormat, others, unlogged] = found?.[0] ?? [];
  const schema = pg.escapeIdentifier(name);
  if (Number(version) < 130_000) throw new Error("the server is older than PostgreSQL 13");
  if (unlogged) throw new Error(`a crash would empty the table ${unlogged}: run ALTER TABLE ${unlogged} SET LOGGED`);
  if (hasFormat === "t") {
    const stored = (await connection.run(`SELECT coalesce(max(version), 0) FROM ${schema}.syncpoint_format`)).flat(2).join();
    if (stored !== format) {
      throw new Error(`the syncpoint tables have format ${stored}, and this release knows only format ${format}: ` +
        `run the release that wrote them`);
    }
  }
  if (hasFormat !== "t" || others !== "2") await connection.run(...createTables(schema));
  return { database, schema };
}
