import { connect } from "node:net";
import pg from "pg";
import { abortable, ignore } from "../waiting.js";

/** The agent reads every column as text, whatever parsers the program has installed. */
const asText = { getTypeParser: () => (text: string) => text } as pg.CustomTypesConfig;
const cancelRequest = 80877102;

export type Rows = string[][];

export function newPool(config: pg.PoolConfig): pg.Pool {
  // A lost connection fails its next statement. Without these listeners it would end the process.
  return new pg.Pool(config).on("error", ignore).on("connect", (client) => client.on("error", ignore));
}

export function sqlState(error: unknown): string {
  return error instanceof pg.DatabaseError ? (error.code ?? "") : "";
}

/** A connection that has been taken from a pool. */
export class Connection {
  #released = false;

  private constructor(private readonly client: pg.PoolClient) {}

  static async take(pool: pg.Pool, signal: AbortSignal): Promise<Connection> {
    signal.throwIfAborted();
    const taking = pool.connect();
    try {
      return new Connection(await abortable(taking, signal));
    } catch (error) {
      taking.then((client) => client.release(), ignore);
      throw error;
    }
  }

  async query<Row extends pg.QueryResultRow>(config: pg.QueryConfig<unknown[]> & { rowMode?: "array" }): Promise<pg.QueryResult<Row>> {
    if (this.#released) throw new Error("the connection to PostgreSQL has been given up");
    return this.client.query<Row, unknown[]>(config);
  }

  /** Runs statements in one round trip, up to the first that fails, and gives the rows of each. */
  async run(...statements: string[]): Promise<Rows[]> {
    // A commit whose wait for the standby is cancelled succeeds, with no more than a warning.
    const routines: unknown[] = [];
    const note = (notice: { routine?: string }) => routines.push(notice.routine);
    this.client.on("notice", note);
    try {
      const results = await this.query<string[]>({ text: statements.join(";\n"), rowMode: "array", types: asText });
      if (routines.includes("SyncRepWaitForLSN")) {
        throw new Error("the wait for the synchronous standby was cancelled, so a failover could still lose the commit");
      }
      return [results].flat().map(({ rows }) => rows);
    } finally {
      this.client.off("notice", note);
    }
  }

  /** If the signal aborts, it closes the connection, so that nothing which `use` does later can reach the database. */
  async within<T>(signal: AbortSignal, use: () => Promise<T>): Promise<T> {
    try {
      signal.throwIfAborted();
      return await abortable(use(), signal);
    } catch (error) {
      if (signal.aborted) this.close();
      throw error;
    }
  }

  /** Runs statements that leave the connection idle, and gives it back. If they fail, it is closed. */
  async release(...statements: string[]): Promise<void> {
    try {
      if (statements.length > 0) await this.within(AbortSignal.timeout(10_000), () => this.run(...statements));
    } catch {
      this.close();
    }
    if (!this.#released) this.client.release();
    this.#released = true;
  }

  /** The server does not notice a closed connection while a statement runs or waits, so that is cancelled too. */
  close(): void {
    if (this.#released) return;
    this.#released = true;
    const { host, port, processID, secretKey } = this.client as pg.PoolClient & { processID: number; secretKey: number };
    const request = Buffer.alloc(16);
    [request.length, cancelRequest, processID, secretKey].forEach((word, i) => request.writeInt32BE(word, 4 * i));
    const socket = host.startsWith("/") ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
    socket.on("error", ignore).setTimeout(5000, () => socket.destroy()).resume().write(request);
    this.client.release(true);
  }
}
