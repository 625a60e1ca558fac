import { randomUUID } from "node:crypto";
import pg from "pg";
import { UnusableResult } from "../agent/handlers.js";
import type { Key, Reply, WireRecord } from "../agent/records.js";
import { Rejection } from "../agent/worker.js";
import { messageOf, Refusal } from "../errors.js";
import { Connection, sqlState } from "./connection.js";
import { type Marker, Taken } from "./markers.js";
import { commitDurably, literal } from "./statements.js";
import type { Store } from "./store.js";
import { Lender, type Tx } from "./tx.js";

// A commit runs the query of a cursor that is to outlast it, and this one fails. So the server itself keeps work from committing
// without its marker. Closing the cursor fails if the work was rolled back, so no marker commits without its work.
const openGuard = "DECLARE syncpoint_guard CURSOR WITH HOLD FOR SELECT ('syncpoint: only the agent may commit ' || random())::int";
const closeGuard = "CLOSE syncpoint_guard";

/** The server of a foreign table commits apart from this one, so a write to it could stay without the marker. */
const foreignWrites = `SELECT ftrelid::regclass FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation
  WHERE EXISTS (SELECT FROM pg_foreign_table) AND pid = pg_backend_pid() AND mode NOT IN ('AccessShareLock', 'RowShareLock')`;

/** Nothing that a transaction leaves on its connection may reach the next. These share its last round trip, for the sake of poolers. */
const reset = [
  "RESET ALL", "RESET SESSION AUTHORIZATION", "RESET ROLE", "CLOSE ALL", "UNLISTEN *", "DISCARD TEMP", "SELECT pg_advisory_unlock_all()",
];

const defaultLockWait = 2000;

/** Gives an error the meaning of a conflict or a refusal, if it has one. */
export function classify(error: unknown): unknown {
  if (error instanceof Refusal) return error;
  if (error instanceof UnusableResult) return new Refusal(error.message);
  // Libraries wrap the driver's error, and may have their own copy of its class.
  for (let cause = error, depth = 0; cause instanceof Error && depth < 10; cause = cause.cause, depth++) {
    if ("code" in cause && ["55P03", "40P01", "40001"].includes(String(cause.code))) return new Rejection("conflict", messageOf(error));
  }
  return error;
}

/** An error that has aborted the transaction is the server's verdict on the work, unless the connection or the server is in trouble. */
function verdict(error: unknown): unknown {
  const rejects = error instanceof pg.DatabaseError && error.severity !== "FATAL" && !/^(08|53|57|58|XX|40003)/.test(sqlState(error));
  return rejects && classify(error) === error ? new Refusal(`PostgreSQL rolled the transaction back: ${error.message}`) : error;
}

/** A local transaction that holds the claim on a key. It ends with `commit`, `prepare` or `rollback`. */
export class Session {
  readonly name = randomUUID();
  readonly results: string[] = [];
  /** A handler that may write has run. */
  changed = false;
  /** A decision was forced on an earlier run of the branch. */
  forced = false;
  /** The answer to the latest call, for a repeat of it. */
  returned?: Reply;
  readonly #lender: Lender;
  #role = "";

  private constructor(
    private readonly store: Store, private readonly connection: Connection, private readonly key: Key, private readonly from: string,
  ) {
    this.#lender = new Lender(connection);
  }

  /** Begins new work, or with `from`, the work that moves a marker on from that state. */
  static async begin(store: Store, task: WireRecord, signal: AbortSignal, from = ""): Promise<Session> {
    const lockWait = Math.min(Math.ceil(task.lock_wait_ms || defaultLockWait), 2 ** 31 - 1);
    const connection = await (from || task.kind === "step"
      ? Connection.take(from ? store.undoing : store.starting, signal)
      : takeInTime(store.starting, Math.max(lockWait, defaultLockWait), signal));
    const session = new Session(store, connection, task, from);
    try {
      const [, , claimed, looked] = await connection.within(signal, () => connection.run(
        "BEGIN", `SET LOCAL lock_timeout = ${literal(lockWait)}`, `SELECT ${store.sql.claim(task)}, current_setting('role')`,
        // It is a statement of its own, so that its snapshot is taken after the lock.
        store.sql.look(task), openGuard));
      const [locked, role = ""] = claimed?.[0] ?? [];
      if (locked !== "t") throw new Taken("busy");
      const [state, stale, forced] = looked?.[0] ?? (await store.look(task, signal));
      if (state !== from) throw new Taken("marked");
      if (!from && stale === "t") throw new Taken("stale");
      session.#role = role;
      session.forced = forced === "t";
      return session;
    } catch (error) {
      await session.rollback();
      throw error;
    }
  }

  /** Runs a handler. It resolves only if the transaction can still commit all that the handler did. */
  run<T>(readOnly: boolean, signal: AbortSignal, handler: (tx: Tx) => Promise<T>): Promise<T> {
    const lender = this.#lender;
    this.changed ||= !readOnly;
    lender.failure = undefined;
    // A statement in a transaction that is aborted says only that. The error that aborted it says why.
    const explained = (error: unknown) => (sqlState(error) === "25P02" ? verdict(lender.failure ?? error) : error);
    return this.connection.within(signal, async () => {
      // The end of the savepoint makes the transaction writable again, for its marker.
      if (readOnly) await this.connection.run("SAVEPOINT syncpoint_read", "SET TRANSACTION READ ONLY");
      const result = await lender.lend(handler).catch((error: unknown) => {
        throw readOnly && sqlState(error) === "25006"
          ? new Refusal(`the operation is declared read-only: ${messageOf(error)}`)
          : explained(error);
      });
      if (lender.misuse) throw lender.misuse;
      if (readOnly || lender.failure) {
        await this.connection.run(readOnly ? "RELEASE syncpoint_read" : "SELECT").catch((error: unknown) => {
          throw explained(error);
        });
      }
      return result;
    });
  }

  commit(marker: Marker, signal: AbortSignal): Promise<void> {
    return this.#end(marker, "COMMIT", signal);
  }

  async prepare(peers: string[], signal: AbortSignal): Promise<void> {
    const name = await this.store.name(this.key, peers, signal);
    await this.#end({ state: "committed", detail: "" }, `PREPARE TRANSACTION ${literal(name)}`, signal);
  }

  /** It does nothing if the session has ended. */
  rollback(): Promise<void> {
    return this.connection.release("ROLLBACK", ...reset);
  }

  /** Writes the marker and, if the claim still holds, runs the command. After an error the caller rolls back. */
  async #end(marker: Marker, command: string, signal: AbortSignal): Promise<void> {
    const { connection, store, key, from } = this;
    await connection.within(signal, async () => {
      const [, , , foreign, written, looked] = await connection.run(
        // Deferred triggers run under the handler's role. The agent's own writes the marker, and owns the prepared transaction.
        closeGuard, "SET CONSTRAINTS ALL IMMEDIATE", `SELECT set_config('role', ${literal(this.#role)}, true)`, foreignWrites,
        // A sweep raises the watermark and then deletes markers, so the look must follow the write.
        store.sql.write(key, marker, from), store.sql.look(key), commitDurably);
      if (foreign?.[0]) {
        throw new Refusal(`${foreign[0].join()} is a foreign table, whose server commits apart from this one: ` +
          `give that database an agent of its own`);
      }
      if (!written?.length) throw new Taken("marked");
      if (!from && (looked?.[0] ?? (await store.look(key, signal)))[1] === "t") throw new Taken("stale");
      if (this.#lender.misuse) throw this.#lender.misuse;
      await connection.run(command, ...reset);
    }).catch((error: unknown) => {
      throw verdict(error);
    });
    await connection.release();
  }
}

/** Open branches keep their connections, so a wait for one can be part of a deadlock, as a wait for a lock can. */
async function takeInTime(pool: pg.Pool, milliseconds: number, signal: AbortSignal): Promise<Connection> {
  signal.throwIfAborted();
  const waiting = new AbortController(), abort = () => waiting.abort(signal.reason);
  const timer = setTimeout(() => waiting.abort(new Rejection("conflict", "no connection to PostgreSQL was free in time")), milliseconds);
  signal.addEventListener("abort", abort);
  try {
    return await Connection.take(pool, waiting.signal);
  } finally {
    clearTimeout(timer);
    signal.removeEventListener("abort", abort);
  }
}
