import { randomUUID } from "node:crypto";
import type pg from "pg";
import type { Key, WireRecord } from "../agent/records.js";
import type { Scan } from "../agent/worker.js";
import { messageOf } from "../errors.js";
import { Connection, newPool, type Rows, sqlState } from "./connection.js";
import { beside, detailOf, forcedSuffix, type Marker, marker, peersSuffix, Taken, takenAs } from "./markers.js";
import { commitDurably, isHasty, literal, peersElsewhere, Statements, sweepBatch, textOf } from "./statements.js";
import { digest, ensureTables } from "./tables.js";

export type Database = Omit<pg.PoolConfig, "onConnect" | "verify">;

/** A database's identity is a random watermark in this journal. */
const presence = { journal: "0000000000000000", shard: 0, attempt: "00000000-0000-0000-0000-000000000000", branch: "identity" };
const beginCurrent = "BEGIN ISOLATION LEVEL READ COMMITTED";
/** These begin a transaction that sees the present, and hardly waits for locks. */
const brief = [beginCurrent, "SET LOCAL lock_timeout = 200", commitDurably];

/** One agent's markers and prepared transactions. Its own statements run on connections that no handler can take. */
export class Store {
  readonly traits = { resource: "postgres", keeps: true, can_prepare: false, database: "", place: "" };
  /** New work and compensations have a pool each, so that a backlog of the first never delays the second. */
  readonly starting: pg.Pool;
  readonly undoing: pg.Pool;
  readonly #finishing: pg.Pool;
  #sql?: Statements;
  /** The SQL for the server's identifier, which a standby shares with its primary. */
  #cluster = "(SELECT system_identifier::text FROM pg_control_system())";
  #hasty = false;

  constructor(database: Database, private readonly owner: string) {
    // The options of an existing pool hide their password from a spread.
    const config = { ...database, password: database.password };
    this.starting = newPool(config);
    this.undoing = newPool({ ...config, min: 0 });
    this.#finishing = newPool({ ...config, min: 0, max: Math.min(Math.max(this.starting.options.max >> 1, 4), 16) });
  }

  get sql(): Statements {
    if (!this.#sql) throw new Error("the database is not open");
    return this.#sql;
  }

  async open(signal: AbortSignal): Promise<void> {
    const { database, schema } = await this.#lend(signal, async (connection) => {
      await connection.run(...brief);
      const home = await ensureTables(connection);
      await connection.run("COMMIT");
      return home;
    }).catch((cause: unknown) => {
      throw new Error(`open PostgreSQL, and find or make the syncpoint tables: ${messageOf(cause)}`, { cause });
    });
    this.#sql = new Statements(database, schema, this.owner);
    await this.#briefly(signal, `SELECT ${this.#cluster}`).catch((error: unknown) => {
      // Some hosts do not show it.
      if (!/^(42|0A)/.test(sqlState(error))) throw error;
      this.#cluster = "''";
    });
    await this.scan(signal);
    if (!this.traits.database) await this.#identify(signal);
  }

  /** Of replicas that start at once, the first to store a marker wins. The watermark then takes that marker's place. */
  async #identify(signal: AbortSignal): Promise<void> {
    try {
      const { id = "" } = detailOf(await this.mark(presence, marker("note", { id: randomUUID() }), signal));
      await this.sweep({ ...presence, kind: "watermark", attempt: id }, signal);
    } catch (error) {
      if (takenAs(error) === "busy") return this.#identify(signal);
      if (takenAs(error) !== "stale") throw error;
    }
    await this.scan(signal);
  }

  async close(): Promise<void> {
    await Promise.all([this.starting, this.undoing, this.#finishing].map((pool) => pool.end()));
  }

  /** Reads what the database holds open, and notes which database that is. */
  async scan(signal: AbortSignal): Promise<Scan> {
    const { sql } = this;
    const [, settings, gids = [], forced = [], watermarks = []] = await this.#lend(signal, (connection) => connection.run(
      beginCurrent, `SELECT current_setting('max_prepared_transactions')::int > 0, ${isHasty}, ${this.#cluster}`,
      sql.listPrepared(), sql.listForced(), sql.listWatermarks(), "COMMIT"));
    const [canPrepare, hasty, cluster = ""] = settings?.[0] ?? [];
    const identity = watermarks.find(([journal, , attempt]) => journal === presence.journal && attempt !== presence.attempt)?.[2] ?? "";
    this.#hasty = hasty === "t";
    Object.assign(this.traits, {
      can_prepare: canPrepare === "t", database: identity.slice(-12), place: digest(cluster, `${sql.database}.${sql.schema}`),
    });
    return {
      prepared: await Promise.all(gids.map(([gid = ""]) => this.#describe(gid, signal))),
      forced: forced.map(keyFrom).map((key) => ({ ...key, branch: key.branch.slice(0, -forcedSuffix.length) })),
      seen: watermarks.map(([journal = "", shard, , epoch = "", seq]) => ({ journal, shard: Number(shard), epoch, seq: Number(seq) })),
    };
  }

  async #describe(gid: string, signal: AbortSignal): Promise<Scan["prepared"][number]> {
    const parts = gid.slice(this.sql.prefix.length).split(":"), key = keyFrom(parts), peers = parts[4];
    if (parts.length !== 5 || !Number.isInteger(key.shard)) {
      throw new Error(`the prepared transaction ${gid} has a name of an unknown format: finish it with the release that prepared it`);
    }
    if (peers !== peersElsewhere) return { ...key, peers: peers ? peers.split(",") : undefined };
    const note = await this.read(beside(key, peersSuffix), signal);
    return { ...key, peers: note && (JSON.parse(note.detail) as string[]) };
  }

  async findPrepared(key: Key, signal: AbortSignal): Promise<string | undefined> {
    return (await this.#lend(signal, (connection) => connection.run(this.sql.listPrepared(key))))[0]?.[0]?.[0];
  }

  /** Commits or rolls back a prepared branch, and reports whether this call did. */
  async finish(key: Key, commit: boolean, signal: AbortSignal): Promise<boolean> {
    const gid = await this.findPrepared(key, signal);
    if (!gid) return false;
    try {
      await this.#lend(signal, (connection) => connection.run(`${commit ? "COMMIT" : "ROLLBACK"} PREPARED ${literal(gid)}`));
    } catch (error) {
      if (sqlState(error) === "42704") return false;
      throw error;
    }
    // COMMIT PREPARED cannot follow a setting in its transaction, and a pooler keeps no other.
    if (commit && this.#hasty) await this.read(key, signal);
    return true;
  }

  /** Stores the marker unless the key has one, and gives the one that is stored, once that is durable. */
  mark(key: Key, wanted: Marker, signal: AbortSignal): Promise<Marker> {
    const { sql } = this;
    return this.#lend(signal, async (connection) => {
      const [inserted, read, , looked] =
        (await connection.run(...brief, sql.write(key, wanted), ...sql.readDurably(key), sql.look(key))).slice(brief.length);
      // The marker that stopped the insert can be swept before it is read.
      const stored = markerFrom(read);
      if ((inserted?.length || !stored) && looked?.[0]?.[1] === "t") throw new Taken("stale");
      if (!stored) throw new Taken("busy");
      await connection.run("COMMIT");
      return stored;
    });
  }

  async read(key: Key, signal: AbortSignal): Promise<Marker | undefined> {
    return markerFrom((await this.#briefly(signal, ...this.sql.readDurably(key)))[0]);
  }

  async replace(key: Key, from: string, to: Marker, signal: AbortSignal): Promise<void> {
    await this.#briefly(signal, this.sql.write(key, to, from));
  }

  /** Runs Statements.look for a session whose own snapshot is too old. */
  async look(key: Key, signal: AbortSignal): Promise<string[]> {
    return (await this.#briefly(signal, this.sql.look(key))).flat(2);
  }

  /** Gives the name under which to prepare a branch. Peers that do not fit into it are stored first. */
  async name(key: Key, peers: string[], signal: AbortSignal): Promise<string> {
    const gid = this.sql.gid(key, peers);
    if (gid.endsWith(peersElsewhere)) await this.#briefly(signal, this.sql.notePeers(key, peers));
    return gid;
  }

  async sweep(sweep: WireRecord, signal: AbortSignal): Promise<void> {
    await this.#briefly(signal, ...this.sql.raise(sweep));
    for (let swept = sweepBatch; swept === sweepBatch; ) swept = (await this.#briefly(signal, this.sql.sweep(sweep))).flat().length;
  }

  async #briefly(signal: AbortSignal, ...statements: string[]): Promise<Rows[]> {
    return (await this.#lend(signal, (connection) => connection.run(...brief, ...statements, "COMMIT"))).slice(brief.length, -1);
  }

  async #lend<T>(signal: AbortSignal, use: (connection: Connection) => Promise<T>): Promise<T> {
    const connection = await Connection.take(this.#finishing, signal);
    try {
      return await connection.within(signal, () => use(connection));
    } catch (error) {
      await connection.release("ROLLBACK");
      // Its statements can have waited only for another marker.
      throw sqlState(error) === "55P03" ? new Taken("busy") : error;
    } finally {
      await connection.release();
    }
  }
}

function keyFrom([journal = "", shard, attempt = "", branch = ""]: string[]): Key {
  return { journal, shard: Number(shard), attempt, branch };
}

function markerFrom(rows?: Rows): Marker | undefined {
  const [state, detail] = rows?.[0] ?? [];
  return state ? { state, detail: textOf(detail) } : undefined;
}
