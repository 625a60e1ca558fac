import type pg from "pg";
import { Refusal } from "../errors.js";
import { ignore } from "../waiting.js";
import { type Connection, sqlState } from "./connection.js";

/** The transaction in which a handler runs. The agent begins and ends it. */
export interface Tx {
  /** Runs one statement, as a client of node-postgres does. The handler must await it. */
  query<Row extends pg.QueryResultRow = Record<string, unknown>>(
    statement: string | pg.QueryConfig<unknown[]>, values?: unknown[],
  ): Promise<pg.QueryResult<Row>>;
}

/** Gives a statement's first words in upper case, without its comments, which may nest. */
function firstWords(text: string): string {
  const words = [];
  const token = /--[^\n\r]*|\/\*|[\w$\u0080-\uffff]+|[^\s;]/g, nesting = /\/\*|\*\//g;
  for (let found; words.length < 3 && (found = token.exec(text)?.[0]); ) {
    if (found === "/*") {
      nesting.lastIndex = token.lastIndex;
      for (let depth = 1, mark; depth > 0; depth += mark === "/*" ? 1 : -1) if (!(mark = nesting.exec(text)?.[0])) return words.join(" ");
      token.lastIndex = nesting.lastIndex;
    } else if (!found.startsWith("--")) words.push(found.toUpperCase());
  }
  return words.join(" ");
}

const controlsTransaction = /^(BEGIN|START|COMMIT|END|ABORT|PREPARE TRANSACTION|ROLLBACK(?!( WORK| TRANSACTION)? TO( |$)))(?= |$)/;

/** Lends a session's connection to handlers, and watches what they do with it. */
export class Lender {
  /** What a handler has done that rules out a commit, even if it caught the error. */
  misuse?: Refusal;
  /** The latest error of a statement, which explains an abort that a handler kept quiet about. */
  failure?: unknown;
  #last: Promise<unknown> = Promise.resolve();

  constructor(private readonly connection: Connection) {}

  async lend<T>(use: (tx: Tx) => Promise<T>): Promise<T> {
    let open = true, unfinished = 0;
    const query = async (statement: string | pg.QueryConfig<unknown[]>, values?: unknown[]) => {
      const config = typeof statement === "string" ? { text: statement } : statement;
      const verb = controlsTransaction.exec(firstWords(config.text))?.[0];
      if (!open) throw this.#refuse("a query came after its handler had returned: await every query");
      if (verb) {
        throw this.#refuse(`${verb} is not allowed, as the agent begins and ends the transaction: ` +
          `return to commit, throw to roll back, or use a savepoint`);
      }
      // In the extended protocol a text has one statement, so no COMMIT can hide behind another.
      const extended = { ...config, values: values ?? config.values, queryMode: "extended" };
      const result = this.#last.then(() => this.connection.query(extended));
      this.#last = result.catch((error: unknown) => {
        if (sqlState(error) !== "25P02") this.failure = error;
      });
      unfinished++;
      return result.finally(() => unfinished--);
    };
    try {
      return await use({
        query<Row extends pg.QueryResultRow>(...args: Parameters<typeof query>) {
          const result = query(...args);
          // A query that nobody awaits refuses its branch, and need not end the process too.
          result.catch(ignore);
          return result as Promise<pg.QueryResult<Row>>;
        },
      });
    } finally {
      open = false;
      if (unfinished > 0) this.#refuse("a handler returned before its query had ended: await every query");
      await this.#last;
    }
  }

  #refuse(why: string): Refusal {
    const refusal = new Refusal(why);
    this.misuse ??= refusal;
    return refusal;
  }
}
