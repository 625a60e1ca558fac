// Statements are whole texts, so that several share a round trip and a pooler has nothing to keep. Every value passes `literal`.
import pg from "pg";
import { type Key, keyText, type WireRecord } from "../agent/records.js";
import { isName } from "../names.js";
import { beside, forcedSuffix, type Marker, peersSuffix } from "./markers.js";
import { digest, lockNumber, openStates } from "./tables.js";

export const literal = (value: string | number) => pg.escapeLiteral(String(value));
const bytes = (text: string) => (text ? `decode('${Buffer.from(text).toString("hex")}', 'hex')` : "NULL");
export const textOf = (hex = "") => Buffer.from(hex, "hex").toString();

export const isCurrent = "current_setting('transaction_isolation') = 'read committed'";
const hasStandbys = "current_setting('synchronous_standby_names') <> ''";
const skipsWaits = "current_setting('synchronous_commit') IN ('off', 'local')";
const hidesWarnings = "current_setting('client_min_messages') = 'error'";

/** It holds where a COMMIT PREPARED that succeeds may not have reached the standbys. */
export const isHasty = `${hasStandbys} AND (${skipsWaits} OR ${hidesWarnings})`;

/** It has the transaction's commit wait for the disk and the standbys, and say if that wait was cancelled. */
export const commitDurably = `SELECT CASE WHEN ${skipsWaits} THEN set_config('synchronous_commit', 'on', true) END,
  CASE WHEN ${hidesWarnings} THEN set_config('client_min_messages', 'warning', true) END`;

export const sweepBatch = 1000;
/** It stands in a prepared transaction's name for peers that are stored in a note. */
export const peersElsewhere = "*";

/** One owner's SQL on the tables. It names their schema, as a handler may change the search path. */
export class Statements {
  readonly #markers: string;
  readonly #watermarks: string;
  /** The names of prepared transactions are `<prefix><journal>:<shard>:<attempt>:<branch>:<peer>,<peer>`. */
  readonly prefix: string;

  constructor(readonly database: string, readonly schema: string, private readonly owner: string) {
    this.#markers = `${schema}.syncpoint_markers`;
    this.#watermarks = `${schema}.syncpoint_watermarks`;
    this.prefix = `syncpoint:${digest(database, schema, owner)}:`;
  }

  /** Gives a prepared transaction's name, which is all that can be read of it from outside. */
  gid(key: Key, peers: string[]): string {
    const stem = `${this.prefix}${keyText(key)}:`, gid = stem + peers.join(",");
    return gid.length <= 199 && peers.every(isName) ? gid : stem + peersElsewhere;
  }

  listPrepared(key?: Key): string {
    return `SELECT gid FROM pg_prepared_xacts WHERE starts_with(gid, ${literal(key ? this.gid(key, []) : this.prefix)})`;
  }

  listForced(): string {
    return `SELECT journal, shard, attempt, branch FROM ${this.#markers} WHERE owner = ${literal(this.owner)} AND state = 'forced'`;
  }

  listWatermarks(): string {
    return `SELECT journal, shard, attempt, epoch, seq FROM ${this.#watermarks} WHERE owner = ${literal(this.owner)}`;
  }

  /** The lock stands for a claim until its marker is written, and stays with the transaction when that is prepared. */
  claim({ journal, shard, attempt, branch }: Key): string {
    return `pg_try_advisory_xact_lock(${lockNumber(this.schema, this.owner, journal, String(shard), attempt, branch)})`;
  }

  /**
   * Gives the state of the key's marker, whether its attempt is below the watermark with no exception, and whether a decision was
   * forced on it. Above READ COMMITTED it gives no row, as the snapshot is too old, and the read would make neighbours conflict.
   */
  look(key: Key): string {
    const state = (of: Key) => `(SELECT state FROM ${this.#markers} ${this.#whereKey(of)})`;
    return `SELECT coalesce(${state(key)}, ''),
      EXISTS (SELECT FROM ${this.#watermarks} ${this.#where(key)} AND attempt > ${literal(key.attempt)}) ` +
        `AND ${state({ ...key, branch: "keep" })} IS NULL,
      ${state(beside(key, forcedSuffix))} IS NOT NULL WHERE ${isCurrent}`;
  }

  /**
   * Reads a marker so that it is durable once the transaction has committed. A row's lock is logged, so its commit waits for all
   * that was logged before. Without standbys, only a marker without detail can show before it is durable.
   */
  readDurably(key: Key): [string, string] {
    const from = `FROM ${this.#markers} ${this.#whereKey(key)}`;
    return [
      `SELECT state, coalesce(encode(detail, 'hex'), '') ${from}`,
      `SELECT 1 ${from} AND (detail IS NULL OR ${hasStandbys}) FOR KEY SHARE`,
    ];
  }

  /** Writes a marker in place of none, or of one in the state `from`. It gives a row if it did. */
  write(key: Key, { state, detail }: Marker, from = ""): string {
    return from
      ? `UPDATE ${this.#markers} SET state = ${literal(state)}, detail = ${bytes(detail)} ` +
        `${this.#whereKey(key)} AND state = ${literal(from)} RETURNING 1`
      : `${this.#insert(key, { state, detail })} ON CONFLICT DO NOTHING RETURNING 1`;
  }

  notePeers(key: Key, peers: string[]): string {
    return `${this.#insert(beside(key, peersSuffix), { state: "note", detail: JSON.stringify(peers) })}
      ON CONFLICT (owner, journal, shard, attempt, branch) DO UPDATE SET detail = excluded.detail`;
  }

  /**
   * Raises the watermark. Atomically with that, it pins the kept attempts as exceptions, unless the stored watermark has
   * passed them, and deletes the other pins.
   */
  raise(sweep: WireRecord): string[] {
    const store = (...values: (string | number)[]) =>
      `INSERT INTO ${this.#watermarks} AS stored (owner, journal, shard, attempt, epoch, seq)
      VALUES (${[this.owner, sweep.journal, sweep.shard, ...values].map(literal).join()}) ON CONFLICT (owner, journal, shard) DO UPDATE`;
    return [
      `${store("", "", 0)} SET seq = stored.seq`,
      `INSERT INTO ${this.#markers} (owner, journal, shard, attempt, branch, state) SELECT owner, journal, shard, kept, 'keep', 'note'
        FROM ${this.#watermarks}, unnest(${kept(sweep)}) AS kept ${this.#where(sweep)} AND kept >= attempt ON CONFLICT DO NOTHING`,
      `${store(sweep.attempt, sweep.position?.epoch ?? "", sweep.position?.seq ?? 0)} ` +
        `SET attempt = excluded.attempt, epoch = excluded.epoch, seq = excluded.seq
        WHERE (stored.attempt, stored.seq) <= (excluded.attempt, excluded.seq)`,
      `DELETE FROM ${this.#markers} ${this.#covered(sweep)} AND branch = 'keep'`,
    ];
  }

  /**
   * Deletes a batch of markers, and returns a row for each. A locked marker may belong to a prepared transaction, and is
   * left to a later sweep.
   */
  sweep(sweep: WireRecord): string {
    return `DELETE FROM ${this.#markers} WHERE ctid = ANY (ARRAY(SELECT ctid FROM ${this.#markers} ${this.#covered(sweep)} ` +
      `AND state NOT IN ${openStates}
      AND (branch NOT LIKE '%${peersSuffix}' OR NOT EXISTS (SELECT FROM pg_prepared_xacts WHERE strpos(gid, attempt) > 0))
      LIMIT ${sweepBatch} FOR UPDATE SKIP LOCKED)) RETURNING 1`;
  }

  #insert({ journal, shard, attempt, branch }: Key, { state, detail }: Marker): string {
    return `INSERT INTO ${this.#markers} (owner, journal, shard, attempt, branch, state, detail)
      VALUES (${[this.owner, journal, shard, attempt, branch, state].map(literal).join()}, ${bytes(detail)})`;
  }

  #where({ journal, shard }: Key): string {
    return `WHERE owner = ${literal(this.owner)} AND journal = ${literal(journal)} AND shard = ${literal(shard)}`;
  }

  #whereKey(key: Key): string {
    return `${this.#where(key)} AND attempt = ${literal(key.attempt)} AND branch = ${literal(key.branch)}`;
  }

  #covered(sweep: WireRecord): string {
    return `${this.#where(sweep)} AND attempt >= ${literal(sweep.from ?? "")} AND attempt < ${literal(sweep.attempt)} ` +
      `AND attempt <> ALL (${kept(sweep)})`;
  }
}

const kept = ({ keep = [] }: WireRecord) => `ARRAY[${keep.map(literal).join()}]::text[]`;
